"""Simulate a reduced model, a full system, or both and compare them. A reduced model alone needs no MPI."""

import sys
from collections.abc import Sequence

from qbhpc.runtime.threads import start_with_one_thread


def main(arguments: Sequence[str] | None = None) -> int:
    start_with_one_thread()
    from qbhpc.cli.launch import launch
    from qbhpc.cli.simulate import make_parser, run
    from qbhpc.cli.system_arguments import names_a_system

    return launch(make_parser(__doc__), run, arguments, needs_mpi=names_a_system)


if __name__ == "__main__":
    sys.exit(main())
