"""Telling PETSc's options from the command's own. Imports neither NumPy nor MPI."""

import argparse
import os
import re
from collections.abc import Sequence
from typing import Any, NoReturn

from qbhpc.runtime.errors import InputError
from qbhpc.runtime.installation import own_version

_PETSC_OPTION = re.compile(r"-[A-Za-z][\w]*$")


class Finished(Exception):
    """The arguments asked only for this text."""


class Parser(argparse.ArgumentParser):
    """Raises where argparse would print and exit, so that one rank can speak for all."""

    def __init__(self, command: str, description: str | None) -> None:
        super().__init__(
            prog=f"python -m qbhpc.{command}",
            description=description,
            epilog="Options with one dash, such as -log_view or -ksp_type gmres, go to PETSc. Exit status: "
            "0 done, 2 bad input or options, 3 numerical failure, 75 stopped with a checkpoint.",
            # An abbreviation that works today could clash with a later option.
            allow_abbrev=False,
        )
        self.add_argument("--version", action="store_true", help="print the version and exit")
        self.add_argument("--quiet", action="store_true", help="show no progress")

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See {self.prog} --help.")

    def print_help(self, file: Any = None) -> NoReturn:
        raise Finished(self.format_help().rstrip())

    def parse(self, arguments: Sequence[str]) -> tuple[argparse.Namespace, list[str]]:
        """The command's own arguments, and PETSc's."""
        if "--version" in arguments:
            raise Finished(f"qbhpc {own_version()}")
        own: list[str] = []
        petsc: list[str] = []
        remaining = list(arguments)
        while remaining:
            word = remaining.pop(0)
            action = self._option_string_actions.get(word)
            if action is not None and action.nargs is None and remaining and not remaining[0].startswith("--"):
                # Joined, so that a value such as -1e-3 or -sin(t) is not taken for an option.
                own.append(f"{word}={remaining.pop(0)}")
            elif action is not None and action.nargs in ("+", "*"):
                own.append(word)
                while remaining and not self._is_option(remaining[0]):
                    # argparse takes a word that starts with a space for a value.
                    own.append(re.sub("^-", " -", remaining.pop(0)))
            elif action is None and _PETSC_OPTION.match(word):
                petsc += self._petsc_option(word, remaining)
            else:
                own.append(word)
        return self.parse_args(own), petsc

    @staticmethod
    def _is_option(word: str) -> bool:
        return word.startswith("--") or (bool(_PETSC_OPTION.match(word)) and word not in ("-t", "-pi", "-e"))

    def _petsc_option(self, name: str, remaining: list[str]) -> list[str]:
        own_spelling = "-" + name.replace("_", "-")
        if own_spelling in self._option_string_actions:
            self.error(f"{name} would go to PETSc. Write {own_spelling}")
        if len(name) == 2:
            self.error(f"unrecognized argument: {name}" + (", which belongs to mpiexec" if name == "-n" else ""))
        if not remaining or self._is_option(remaining[0]):
            return [name]
        if os.path.exists(remaining[0]) and "_file" not in name and not name.endswith("_type"):
            self.error(f"{remaining[0]} would be taken for the value of {name}. Put it before PETSc's options")
        return [name, remaining.pop(0)]
