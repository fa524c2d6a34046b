"""The default interval, apart from the rest so that the commands can show it without MPI."""

DEFAULT_INTERVAL = 600.0
