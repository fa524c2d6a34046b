"""The result that every method returns, and the steps that make it from a pair of bases."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qbhpc.reductors.projection import biorthogonalise, project
from qbhpc.runtime.arrays import Array
from qbhpc.runtime.collective import on_root
from qbhpc.runtime.installation import versions
from qbhpc.runtime.monitor import monitored, phase, warn
from qbhpc.systems.full import FullSystem
from qbhpc.systems.reduced import ReducedModel

REPORT_VERSION = 1


@dataclass(frozen=True, eq=False, repr=False)
class Reduction:
    """`rom` and `report` are the same on every rank. V and W are the rows `system.rows` of the bases.

    The full state is about V times the reduced one, and Wᵀ E V = I. `report` is ready for JSON.
    """

    rom: ReducedModel
    V: Array
    W: Array
    report: dict[str, Any]

    @property
    def singular_values(self) -> Array | None:
        """Descending, and including those beyond the order. None for methods that do not balance."""
        return self.rom.singular_values

    def __repr__(self) -> str:
        return f"<Reduction of {self.report['system']['name']!r} to order {self.rom.order}>"


def conclude(
    system: FullSystem,
    V: Array,
    W: Array,
    method: str,
    options: dict[str, Any],
    details: dict[str, Any],
    singular_values: Array | None = None,
) -> Reduction:
    """Project, flag an unstable model, and write the report, to which `details` is added. Collective."""
    with monitored(system.comm) as monitor:
        with phase("projection"):
            W = biorthogonalise(system, V, W)
            rom = replace(project(system, V, W), singular_values=singular_values)
            abscissa, radius = on_root(system.comm, lambda: (rom.spectral_abscissa(), rom.stability_radius()))
        if abscissa >= 0:
            cause = "Unless the full model has one too, try another order or method."
            if abscissa < 1e-4 * options.get("shift", 0.0):
                cause = "That is as good as 0, and probably stands for an eigenvalue at 0 of the full model."
            warn(
                f"the reduced model is not stable at the origin: its A has an eigenvalue with real part "
                f"{abscissa:.3g}. {cause}"
            )
        if system.caveat is not None and (caveat := system.caveat(method, rom.order)):
            warn(caveat)
        provenance = {"system": _sizes(system), "method": method, "options": options, "versions": versions()}
        report = {
            "format_version": REPORT_VERSION,
            **provenance,
            "order": rom.order,
            "stable": abscissa < 0,
            "spectral_abscissa": abscissa,
            "stability_radius": radius,
            "singular_values": singular_values,
            **details,
            **monitor.summary(),
        }
        provenance["warnings"] = report["warnings"]
        V, W = system.to_user_order(V), system.to_user_order(W)
        return Reduction(replace(rom, provenance=plain(provenance)), V, W, plain(report))


def _sizes(system: FullSystem) -> dict[str, Any]:
    return {
        "name": system.name,
        "states": system.n,
        "inputs": system.inputs,
        "outputs": system.outputs,
        "mass_matrix": system.E is not None,
        "hessian_entries": 0 if system.hessian is None else system.hessian.nnz,
        "bilinear_terms": sum(N is not None for N in system.N),
        **({} if system.source is None else {"source": system.source}),
    }


def plain(value: Any) -> Any:
    """In the types of strict JSON, which has no infinity: that becomes the string "inf"."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return str(value) if isinstance(value, float) and not np.isfinite(value) else value
