"""Saving a run so that it can resume on any number of ranks. Private."""
