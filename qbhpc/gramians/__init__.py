"""The equations of the truncated and the full Gramians, and their singular values. Private."""
