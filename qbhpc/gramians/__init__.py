"""Low-rank ADI and the Gramians built on it. Private."""
