"""What version 2 of an exported system adds: the text `terms`, the matrices that it names, x0 and u0.

`terms` is a JSON object. Its keys are formulas in the file's variables, and its values the user's own, for messages.
"""

import json
from dataclasses import dataclass, field
from typing import Any

from qbhpc.io.reading import Unreadable, check_version, dense, reading, require
from qbhpc.io.sources import Source
from qbhpc.terms.formulas import CONSTANTS
from qbhpc.terms.term import operand_names, parse_term


def parse_terms(text: Any) -> tuple[dict[str, str], list[str]]:
    """The formulas, and the names in them."""
    require(isinstance(text, str), "its terms are not text")
    formulas = json.loads(text)
    require(
        isinstance(formulas, dict) and all(isinstance(label, str) for label in formulas.values()),
        "its terms are not a table of formulas",
    )
    names = (name for formula in formulas for name in operand_names(parse_term(formula, stored=True)))
    return formulas, [name for name in dict.fromkeys(names) if name not in CONSTANTS]


@dataclass(frozen=True)
class StoredTerms:
    """`names` has the variables in the formulas. All is empty for a file that qbhpc did not write as version 2."""

    formulas: dict[str, str] = field(default_factory=dict)
    names: list[str] = field(default_factory=list)
    has_x0: bool = False
    u0: Any = None

    @classmethod
    def of(cls, source: Source) -> "StoredTerms":
        variables = source.variables
        with reading(source.path):
            if "format_version" not in variables or check_version(variables["format_version"]()) == 1:
                return cls()
            if "y0" in variables:
                raise Unreadable("it is a reduced model with terms or offsets, which cannot be read as a full system.")
            require("terms" in variables, "it lacks its terms")
            formulas, names = parse_terms(variables["terms"]())
            require(set(names) <= set(variables), "it lacks a matrix of its terms")
            return cls(formulas, names, "x0" in variables, dense(variables["u0"]()) if "u0" in variables else None)
