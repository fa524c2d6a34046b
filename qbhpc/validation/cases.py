"""Checking a reduced model against the full system's responses, and recording that in its report."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from qbhpc.reductors.reduction import Reduction, plain
from qbhpc.runtime.collective import each_shared
from qbhpc.runtime.monitor import monitored, phase, warn
from qbhpc.simulation.experiments import Experiments
from qbhpc.simulation.reduced import run_rom
from qbhpc.simulation.schedule import Schedule
from qbhpc.simulation.trajectory import Trajectory
from qbhpc.systems.full import FullSystem
from qbhpc.validation.comparison import Comparison, compare


@dataclass(frozen=True, eq=False)
class Case:
    """An input with the full system's response. An `independent` one has no part in choosing the model."""

    schedule: Schedule
    full: Trajectory
    independent: bool


def cases_for(experiments: Experiments, schedules: Sequence[Schedule], independent: bool) -> list[Case]:
    """Collective."""
    return [Case(*pair, independent) for pair in zip(schedules, experiments.responses(schedules), strict=True)]


def validated(
    system: FullSystem, result: Reduction, cases: Sequence[Case], rtol: float, target: float | None = None
) -> Reduction:
    """The result with each case's errors in its report and provenance, and a warning for each failure. Collective."""
    with monitored(system.comm) as monitor:
        with phase("validation"):
            runs = each_shared(system.comm, lambda case: run_rom(result.rom, case.schedule, rtol), cases)
        comparisons = [compare(full=case.full, reduced=run) for case, run in zip(cases, runs, strict=True)]
        entries = [_entry(case, comparison) for case, comparison in zip(cases, comparisons, strict=True)]
        for entry in entries:
            if entry["blow_up"] is not None:
                warn(
                    f"the reduced model blows up at t = {entry['blow_up']:.6g} for the input {entry['input']}. "
                    "Add that input to a search with --target-error, or try a higher --order or another --scaling."
                )
            elif target is not None and entry["error"] > target:
                warn(
                    f"the error is {entry['error']:.2e} for the input {entry['input']}, above the target {target:g}. "
                    "If such inputs matter, give it with --input."
                )
        figures = monitor.summary()
    sampled = [
        {**entry, "t": c.full.t, "y": c.reduced.y, "y_full": c.full.y}
        for entry, c in zip(entries, comparisons, strict=True)
    ]
    provenance = {**result.rom.provenance, "validation": plain(entries), "warnings": figures["warnings"]}
    report = {**result.report, **plain(figures), "validation": plain(sampled)}
    return replace(result, rom=replace(result.rom, provenance=provenance), report=report)


def _entry(case: Case, comparison: Comparison) -> dict[str, Any]:
    return {
        "input": case.schedule.signal.label,
        "t_end": case.schedule.t_end,
        "independent": case.independent,
        "error": comparison.error,
        "errors": comparison.errors,
        "blow_up": comparison.reduced.blow_up,
        "speed_up": comparison.speed_up,
    }
