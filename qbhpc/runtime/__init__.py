"""Errors, collective decisions, progress, timers, threads and atomic files. Private."""
