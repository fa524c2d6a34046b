"""Comparing models, the search for a target error, norms, energy bounds and plots. Private."""
