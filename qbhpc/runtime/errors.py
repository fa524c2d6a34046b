"""The expected failures. A collective call raises them on all of its ranks together."""


class QBError(Exception):
    """A failure whose message gives the cause and the way out."""

    exit_status = 1


class InputError(QBError, ValueError):
    """The system, a file or an option is not usable."""

    exit_status = 2


class NumericalError(QBError, ArithmeticError):
    """The computation cannot give a result that can be trusted."""

    exit_status = 3


class Stopped(QBError):
    """The run was asked to stop, and the same call will resume it from its checkpoint."""

    exit_status = 75
