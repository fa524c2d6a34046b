"""The few lines that end a reduction."""

from typing import Any


def summarise(report: dict[str, Any], output: str) -> str:
    system, order, sigma = report["system"], report["order"], report["singular_values"]
    lines = [f"{system['name']}: {system['states']:,} states reduced to {order} by {report['method']}"]
    if sigma is not None:
        beyond = f", next {sigma[order] / sigma[0]:.3e}" if len(sigma) > order else ""
        last = sigma[order - 1] / sigma[0]
        lines.append(f"  singular values    first {sigma[0]:.6g}; relative to it, last kept {last:.3e}{beyond}")
        lines.append(f"  their error        at most {max(report['singular_value_errors']):.1e}, relative (estimated)")
    lines.append(
        f"  spectral abscissa  {report['spectral_abscissa']:.4g} ({'stable' if report['stable'] else 'NOT STABLE'})"
    )
    if sigma is not None:
        radius = report["stability_radius"]
        lines.append(f"  stability radius   {'no certificate' if radius is None else format(float(radius), '.3g')}")
    memory = sum(report["peak_memory_by_rank"]) / 1e6
    lines.append(f"  cost               {report['seconds']:.1f} s and {memory:,.0f} MB on {report['ranks']} rank(s)")
    if report["warnings"]:
        lines.append(f"  warnings           {len(report['warnings'])}, shown above")
    lines.append(f"  written to         {output}")
    return "\n".join(lines)
