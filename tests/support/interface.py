"""The public surface as JSON. `python -m support.interface`, run in tests/, prints it for a new release."""

import dataclasses
import inspect
import json
import tempfile
from importlib import import_module
from pathlib import Path

import qbhpc

_SMALL = ["--quiet", "--model", "burgers", "--dim", "1", "--grid", "12"]
RUNS = {
    "bt": ["--order", "3", "--conditions", "--h2-error", "--input", "0.1", "--t-end", "1"],
    "bt-full": ["--method", "bt-full", "--order", "3", "--scaling", "0.01"],
    "moments-1": ["--method", "moments-1", "--order", "4"],
    "moments-2": ["--method", "moments-2", "--points", "1", "5"],
    "tqb-irka": ["--method", "tqb-irka", "--order", "3", "--scaling", "0.01"],
    "search": ["--target-error", "0.01", "--input", "0.05", "--check-input", "0.02", "--t-end", "1"],
}
# Their members are named after whatever work a run happened to do.
_OPEN = ("phases", "activity_seconds", "counts")


def parameters(function):
    """Each parameter's name, kind and default."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def attributes(thing):
    fields = [field.name for field in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
    return sorted(name for name in {*dir(thing), *fields} if not name.startswith("_"))


def keys(tree, path=""):
    """The paths in a report."""
    if isinstance(tree, list):
        return sorted({key for item in tree for key in keys(item, f"{path}[]")})
    if not isinstance(tree, dict) or path.removeprefix(".") in _OPEN:
        return []
    return sorted(key for name, item in tree.items() for key in (f"{path}.{name}", *keys(item, f"{path}.{name}")))


def calls():
    found = {}
    for name in qbhpc.__all__:
        thing = getattr(qbhpc, name)
        if inspect.isclass(thing):
            methods = (member for member in vars(thing) if inspect.isroutine(getattr(thing, member)))
            found.update({f"{name}.{m}": parameters(getattr(thing, m)) for m in methods if not m.startswith("_")})
        if not (inspect.isclass(thing) and issubclass(thing, Exception)):
            found[name] = parameters(thing)
    return found


def errors():
    classes = {name: getattr(qbhpc, name) for name in qbhpc.__all__}
    return {
        name: [thing.exit_status, *(base.__name__ for base in thing.__mro__)]
        for name, thing in classes.items()
        if inspect.isclass(thing) and issubclass(thing, Exception)
    }


def flags():
    return {
        f"{command} {flag}": {"nargs": action.nargs, "choices": list(action.choices or []), "needed": action.required}
        for command in ("reduce", "simulate", "export")
        for action in import_module(f"qbhpc.cli.{command}").make_parser(None)._actions
        for flag in action.option_strings or [action.metavar]
    }


def results():
    """One of each kind of object that the library returns."""
    with qbhpc.builtin_model("burgers", dim=1, grid=12) as system:
        reduction, gramians = qbhpc.balanced_truncation(system, 3), qbhpc.truncated_gramians(system, order=3)
        full = qbhpc.simulate_system(system, 0.1, 1.0, states=True)
        return {
            "system": system,
            "reduction": reduction,
            "irka": qbhpc.irka(system, 3),
            "rom": reduction.rom,
            "gramians": gramians,
            "trajectory": full,
            "comparison": qbhpc.compare(full=full, reduced=qbhpc.simulate_rom(reduction.rom, 0.1, 1.0)),
            "energy": qbhpc.energy_bounds(system, gramians, full.x[-1]),
            "conditions": qbhpc.convergence_conditions(system),
            "lyapunov": qbhpc.solve_lyapunov([[-1.0]], [1.0]),
            "options": qbhpc.SolverOptions(),
        }


def members():
    """The attributes of each result, and the keys of its report or provenance."""
    return {
        name: attributes(result) + keys(getattr(result, "report", getattr(result, "provenance", None)))
        for name, result in results().items()
    }


def report(run):
    with tempfile.TemporaryDirectory() as folder:
        files = ["--output", f"{folder}/rom.npz", "--report", f"{folder}/report.json"]
        assert import_module("qbhpc.reduce").main([*_SMALL, *RUNS[run], *files]) == 0
        return json.loads(Path(folder, "report.json").read_text())


if __name__ == "__main__":
    import contextlib
    import sys

    with contextlib.redirect_stdout(sys.stderr):
        reports = {run: keys(report(run)) for run in RUNS}
    surface = {"calls": calls(), "errors": errors(), "flags": flags(), "members": members(), "reports": reports}
    sections = (
        f' "{section}": {{\n' + ",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in items.items()) + "\n }"
        for section, items in surface.items()
    )
    print("{\n" + ",\n".join(sections) + "\n}")
