"""Time integration, errors, stability, energy bounds and plots. Private."""
