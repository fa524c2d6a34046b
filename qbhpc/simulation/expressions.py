"""An input's formula in t."""

from collections.abc import Callable
from typing import Any

from qbhpc.runtime.errors import InputError
from qbhpc.terms.formulas import FUNCTIONS, Malformed, Refused, function_of, parse, shown

_LONGEST, _DEEPEST = 2000, 150
_ALLOWED = f"Use t, pi, e, numbers, + - * / ** %, < <= > >=, and {', '.join(FUNCTIONS)}."


def parse_expression(text: str) -> Callable[[Any], Any]:
    """A function of a NumPy float or array."""
    if len(text) > _LONGEST:
        raise InputError(
            f"the input {shown(text)} is longer than {_LONGEST} characters. Give its samples in a CSV file."
        )
    try:
        function = function_of(parse(text, _DEEPEST, ["t"]), ["t"])
    except Malformed:
        raise InputError(
            f"the input {shown(text)} is neither a formula in t nor an existing file. "
            "Write every product with *, as in 5*t*exp(-t), and close every bracket."
        ) from None
    except Refused as cause:
        raise InputError(f"the input {shown(text)} {cause}. {_ALLOWED}") from None
    return lambda t: function((t,))
