"""Errors, collective decisions, progress, timers, threads and checkpoints. Private."""
