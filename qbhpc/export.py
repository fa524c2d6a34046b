"""Write a system, from a file or built in, in another format. The .h5 format is read in parallel."""

import sys
from collections.abc import Sequence

from qbhpc.runtime.threads import start_with_one_thread


def main(arguments: Sequence[str] | None = None) -> int:
    start_with_one_thread()
    from qbhpc.cli.export import make_parser, run
    from qbhpc.cli.launch import launch

    return launch(make_parser(__doc__), run, arguments)


if __name__ == "__main__":
    sys.exit(main())
