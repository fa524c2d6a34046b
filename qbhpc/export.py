"""Write a system, from a file or built in, in another format; or a reduced model as C or as an FMU."""

import sys
from collections.abc import Sequence

from qbhpc.runtime.threads import start_with_one_thread


def main(arguments: Sequence[str] | None = None) -> int:
    start_with_one_thread()
    from qbhpc.cli.export import is_for_a_system, make_parser, run
    from qbhpc.cli.launch import launch

    return launch(make_parser(__doc__), run, arguments, needs_mpi=is_for_a_system)


if __name__ == "__main__":
    sys.exit(main())
