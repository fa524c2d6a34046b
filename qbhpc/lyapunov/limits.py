"""The default step limit, apart from the rest so that the commands can show it without MPI."""

DEFAULT_MAX_STEPS = 2000
