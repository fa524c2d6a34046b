"""KSP, solver groups and their plan, and the spectrum: for ADI, Newton and time steps alike. Private."""
