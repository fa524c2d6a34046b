"""Input signals, and the time integration of full and reduced models. Private."""
