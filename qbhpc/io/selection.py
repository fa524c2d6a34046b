"""Deciding which of a file's variables are which parts of the system. Nothing ambiguous is guessed."""

import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

from qbhpc.io.mapping import ONLY_MAPPED, Summand, describe, role_of
from qbhpc.io.sources import Source
from qbhpc.runtime.errors import InputError
from qbhpc.terms.term import Term, check_names, missing_names

_BOOKKEEPING = ("format_version", "provenance", "singular_values", "gramian_shift")
_SAMPLE_TIMES = ("Ts", "ts", "dt", "sampling_time")
_LOOKALIKES = {
    "J": "a constraint such as incompressibility. The constraint {name} is not enforced, so the system reduced is "
    "the unconstrained one. To enforce it, add --map J={name}",
    "M": "a mass matrix. If it is, add --map E={name}",
    "K": "a constant term or a stiffness matrix. If it is a constant term, add --term {name}, or --map constant={name}",
    "f|F|fv|constant": "a constant term. If it is, add --term {name}, or --map constant={name}",
    "[xX]_?0": "an initial state. The system is reduced for x(0) = 0. To start from {name}, add --map x0={name}",
    r"F|G|L\d*|[A-EHN]_?\d+|[EHN]_\w+": "part of the model. If it is, name it with --map or in a --term",
}


@dataclass(frozen=True)
class Selection:
    """`parts` holds the terms of A, B, … by role, and `operands` the variable for each name in a formula."""

    parts: dict[str, list[Summand]]
    operands: dict[str, str]
    ignored: list[str]
    warnings: list[str]

    def summary(self) -> str:
        used = [role if (text := describe(terms)) == role else f"{role}={text}" for role, terms in self.parts.items()]
        used += [name for name in self.operands.values() if name not in used]
        return f"used {_listed(used)}" + (f"; ignored {_listed(self.ignored)}" if self.ignored else "")


def _listed(names: Iterable[str]) -> str:
    names = [name if name.isprintable() else ascii(name) for name in names]
    return ", ".join(names[:40]) + (f" and {len(names) - 40} more" if len(names) > 40 else "")


def _short(name: str) -> str:
    return name.rpartition(".")[2]


def select(source: Source, mapping: dict[str, list[Summand]], terms: Sequence[Term], own: Collection[str]) -> Selection:
    """`own` names the variables that are read elsewhere."""
    scope = _scope(source, mapping)
    visible = {
        **{name: name for name in source.variables},
        **{name.removeprefix(scope): name for name in source.variables if name.startswith(scope)},
    }
    for formula in terms:
        check_names(formula, visible, str(source.path))
    operands = {name: visible[name] for formula in terms for name in missing_names(formula) if name in visible}
    parts = {
        role: [term._replace(variable=term.variable and _find(source, scope, term.variable)) for term in summands]
        for role, summands in mapping.items()
    }
    # After N1=N or E=D, the variable has its part and does not also play the one of its name.
    renamed = {summands[0].variable for summands in parts.values() if len(summands) == 1}
    candidates: dict[str, list[str]] = {}
    for name in source.variables:
        role = role_of(name.removeprefix(scope)) if name.startswith(scope) else None
        if role and role not in ONLY_MAPPED and role not in parts and (role in "ABC" or name not in renamed):
            candidates.setdefault(role, []).append(name)
    for role in sorted(candidates):
        names = [name for name in candidates[role] if not _is_parameter(source, role, name, candidates[role], parts)]
        if len(names) > 1:
            raise InputError(f"{source.path} has {' and '.join(names)}. Say which is {role}: --map {role}={names[0]}")
        if names and role[0] in "DHN" and names[0] in operands.values():
            raise InputError(
                f"{names[0]} is used in a term, but by its name it is also the system's {role}. "
                f"Add --map {role}=none if it is not, or --map {role}={names[0]} if it is."
            )
        if names:
            parts[role] = [Summand(names[0])]
    dropped = {role for role, summands in parts.items() if not summands}
    parts = {role: parts[role] for role in sorted(parts, key=lambda role: (role[0], len(role), role)) if parts[role]}
    used = {term.variable for summands in parts.values() for term in summands} | set(own)
    # A term that names x0 does not make the system start there.
    used |= {name for name in operands.values() if role_of(_short(name)) != "x0"}
    ignored = [name for name in source.variables if name not in used and name not in _BOOKKEEPING]
    _check_complete(source, parts, ignored)
    # The members of other structs belong to other things.
    near = [name for name in ignored if "." not in name.removeprefix(scope) and role_of(_short(name)) not in dropped]
    _check_numbering(source, parts, near, mapping)
    lower_case = _short(parts["A"][0].variable).islower()
    warnings = [text for name in near if (text := _warning(source, name, parts, lower_case))]
    return Selection(parts, operands, ignored, warnings + _transposition_warning(source, parts))


def _scope(source: Source, mapping: dict[str, list[Summand]]) -> str:
    """The prefix of the struct that holds the system, or nothing for the top level."""
    wanted = mapping["A"][0].variable if mapping.get("A") else "A"
    if "." in wanted:
        return wanted.removesuffix(_short(wanted))
    scopes = sorted({name[: -len(wanted)] for name in source.variables if _short(name).upper() == wanted.upper()})
    if len(scopes) > 1 and "" not in scopes:
        names = _listed(scope[:-1] for scope in scopes)
        raise InputError(f"{source.path} holds several systems: {names}. Choose one: --map A={scopes[0]}{wanted}")
    # With A under another name, it is the struct that holds everything, if one does.
    structs = {name.removesuffix(_short(name)) for name in source.variables}
    return scopes[0] if scopes else structs.pop() if len(structs) == 1 else ""


def _find(source: Source, scope: str, name: str) -> str:
    for candidate in (scope + name, name):
        if candidate in source.variables:
            return candidate
    similar = [other for other in source.variables if other.upper() in ((scope + name).upper(), name.upper())]
    if len(similar) != 1:
        raise InputError(f"the mapping uses {name}, but {source.path} has {_listed(source.variables) or 'nothing'}.")
    return similar[0]


def _shape(source: Source, name: str) -> tuple[int, ...] | None:
    return getattr(source.variables[name](), "shape", None)


def _is_scalar(source: Source, name: str) -> bool:
    shape = _shape(source, name)
    return shape is not None and all(size == 1 for size in shape)


def _is_parameter(source: Source, role: str, name: str, rivals: list[str], parts: dict[str, list[Summand]]) -> bool:
    """Whether this is a number such as the size n or the mesh width h, and not a matrix in lower case."""
    if not _short(name).islower() or (role in "ABC" and len(rivals) == 1) or not _is_scalar(source, name):
        return False
    if len(rivals) > 1:
        return True
    if role == "D":
        return not any(_short(term.variable).islower() for part in "ABC" for term in parts.get(part, []))
    return not (parts.get("A") and _is_scalar(source, parts["A"][0].variable))


def _check_complete(source: Source, parts: dict[str, list[Summand]], ignored: list[str]) -> None:
    missing = [role for role in "ABC" if role not in parts and not (role == "C" and "Cp" in parts)]
    if not missing:
        return
    names = {_short(name).upper() for name in source.variables}
    remedy = f"If {missing[0]} has another name, give it with --map {missing[0]}=NAME."
    if "A" in missing and {"M", "K"} <= names:
        remedy += " If this is a second-order model M x'' + D x' + K x = B u, write it in first-order form first."
    elif len(names) == 1 and source.form in ("mtx", "npy", "petsc"):
        remedy = "Name the folder that holds a file for each."
    elif source.form == "petsc":
        remedy = "PETSc's objects have no names: give them in order, as in --map A=object1 B=object2 C=object3."
    elif source.form == "mat" and len(ignored) == len(names) == 1:
        remedy += " A MATLAB ss or sparss object cannot be read: save its matrices, from dssdata or sparssdata."
    raise InputError(
        f"{source.path} has {_listed(source.variables) or 'no matrices'}, but no {' and no '.join(missing)}. "
        f"A system needs A, B and C, and may have E, D, H and N. {remedy}"
    )


def _check_numbering(
    source: Source, parts: dict[str, list[Summand]], ignored: list[str], mapping: dict[str, list[Summand]]
) -> None:
    numbered = [role for role in parts if re.fullmatch(r"N\d+", role)]
    for whole, others in (("N", numbered), ("H", [role for role in parts if role == "H_entries"])):
        if whole in parts and others:
            raise InputError(f"{source.path} has both {whole} and {others[0]}. Leave one out, as in --map {whole}=none")
    for name in ignored:
        zeroth = re.fullmatch("N_?0", _short(name), re.IGNORECASE) and not _is_scalar(source, name)
        if zeroth and not any(role[0] == "N" for role in mapping):
            raise InputError(
                f"{source.path} has {name}, but N1 belongs to the first input. If yours count from 0, "
                f"add --map N1={name} N2=N1 and so on; if {name} is something else, add --map N=none."
            )


def _warning(source: Source, name: str, parts: dict[str, list[Summand]], lower_case: bool) -> str | None:
    short, role = _short(name), role_of(_short(name))
    spellings = (short, short.upper()) if lower_case else (short,)
    text = next((text for key, text in _LOOKALIKES.items() if any(re.fullmatch(key, s) for s in spellings)), None)
    # The name g is common, and means something only beside a constraint. An output that is left out changes nothing.
    harmless = role in ("J", "Cp") or (role == "g" and "J" not in parts)
    if text is None and role is not None and role not in parts and not harmless:
        text = f"{role}. If it is, add --map {role}={{name}}"
    try:
        if short in _SAMPLE_TIMES and _is_scalar(source, name) and source.variables[name]().sum() != 0:
            return (
                f"{name} is ignored, but looks like the sample time of a discrete-time model. The system is taken to "
                "be in continuous time, the only kind that qbhpc reduces. Convert a discrete one first, as d2c does."
            )
        text = text or _by_shape(source, name, parts)
        if text is None or (role != "D" and _is_scalar(source, name)):
            return None
    except InputError:
        pass
    return text and f"{name} is ignored, but looks like {text.format(name=name)}."


def _by_shape(source: Source, name: str, parts: dict[str, list[Summand]]) -> str | None:
    n, shape = (_shape(source, parts["A"][0].variable) or (0,))[0], _shape(source, name)
    if shape == (n, n):
        role = "N1" if "E" in parts else "E"
        return f"a part of the model, by its shape. If it is, name it, as in --map {role}={{name}}"
    return "H, by its shape. If it is, add --map H={name}" if shape == (n, n * n) else None


def _transposition_warning(source: Source, parts: dict[str, list[Summand]]) -> list[str]:
    """Fortran, Julia and MATLAB write HDF5 with the axes reversed. With one input and output, all shapes fit."""
    if source.form != "hdf5" or any(term.transposed for term in parts["A"]):
        return []
    B, C = (_shape(source, parts[role][0].variable) or () if role in parts else () for role in "BC")
    if len(B) != 2 or not 1 == B[0] < B[1] or B[::-1] != C:
        return []
    return [
        "B is a row and C a column, as in a file from Fortran, Julia or MATLAB, which has every matrix transposed. "
        "A is read as it is stored. If it is transposed too, add --map A=A.T, and the same for E, N and H."
    ]
