"""Reduce a nonlinear system. With no system named, the paper's Chafee-Infante example."""

import sys
from collections.abc import Sequence

from qbhpc.runtime.threads import start_with_one_thread


def main(arguments: Sequence[str] | None = None) -> int:
    start_with_one_thread()
    from qbhpc.cli.launch import launch
    from qbhpc.cli.reduce import make_parser, run

    return launch(make_parser(__doc__), run, arguments)


if __name__ == "__main__":
    sys.exit(main())
