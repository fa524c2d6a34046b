"""The default limit of the outer iterations, apart from them so that the commands can show it without MPI."""

DEFAULT_MAX_ITERATIONS = 100
