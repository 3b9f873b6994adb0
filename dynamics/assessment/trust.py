"""How far a method can be trusted, from the errors that it showed on devices like this one."""

import csv
import math
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

from dynamics.accuracy.question import Question
from dynamics.assessment.regimes import coldest, regime_of
from dynamics.device.snapshot import Snapshot
from dynamics.diagnostics import Diagnostic, Kind, Level
from dynamics.methods import Lack, Method, rank

# Written by `scripts/regime_errors.py`: each method's median and worst error, in percent.
MEASURED_ERRORS = Path(__file__).with_name("measured_errors.csv")
_COLDEST_MEASURED = 50.0  # Γ/kT
_HARD_COLD, _HARD_RANGE = 30.0, 3.0  # Γ/kT, and the range of energies in Γ
_HARD_STATES = 16


def trust(question: Question, snapshots: Sequence[Snapshot]) -> Diagnostic:
    method, device = question.request.method, question.request.device
    if method.error_covers_truncation:
        return Kind.ERROR_IS_WHOLE()
    if method.is_one_particle:
        return Kind.FREE()
    at = snapshots[0].t if len(snapshots) == 1 and not question.in_time else None
    may_be_exact = method.depth > 1 and not device.is_dissipative
    if may_be_exact and device.hamiltonian.is_quadratic(at):
        is_wide = all(lead.band is None for lead in device.leads)
        is_exact = is_wide or Lack.FREE_NARROW_BAND not in method.lacks
        return Kind.QUADRATIC() if is_exact else Kind.QUADRATIC_IN_NARROW_BAND()
    regime = regime_of(question.backends.fock_space, snapshots)
    kT, coupling = coldest(snapshots), max(snapshot.coupling for snapshot in snapshots)
    return Kind.MEASURED(
        **_measured(regime, method),
        ratio=coupling / kT if kT else math.inf,
        is_colder=coupling > _COLDEST_MEASURED * kT,
        is_hard=_is_hard(question, kT, coupling),
    )


def with_caution(diagnostics: Sequence[Diagnostic]) -> list[Diagnostic]:
    """Those on trust. Evidence of a failure goes before any expectation."""
    levels = [x.kind.level for x in diagnostics]
    own = [x for x, level in zip(diagnostics, levels, strict=True) if level is Level.TRUST]
    if Level.FAILURE not in levels:
        return own
    return [Kind.SHOWS_FAILURE(), *(x for x in own if x.kind is not Kind.ERROR_IS_WHOLE)]


def over_points(points: Sequence[Sequence[Diagnostic]]) -> list[Diagnostic]:
    """For a sweep, from the diagnostics of each point: the trust where the method does worst."""
    trusts = [[x for x in point if x.kind.level is Level.TRUST] for point in points]
    if not trusts or all(own == trusts[0] for own in trusts):
        worst = trusts[0] if trusts else []
        count = len(trusts)
    else:
        gravest = max(map(_gravity, trusts))
        candidates = [own for own in trusts if _gravity(own) == gravest]
        worst, count = max(candidates, key=len), len(candidates)
        # Γ/kT may differ from point to point.
        worst = [x.kind(**x.facts | {"ratio": None}) for x in worst]
    failed = sum(any(x.kind.level is Level.FAILURE for x in point) for point in points)
    return [
        *([Kind.FAILURES_AMONG_POINTS(count=failed, total=len(points))] if failed else []),
        *([Kind.WORST_POINTS(count=count, total=len(points))] if count < len(points) else []),
        *worst,
    ]


def _is_hard(question: Question, kT: float, coupling: float) -> bool:
    """Whether 'converged' may miss: on a large system, or towards the Kondo limit at a large U."""
    is_kondo = coupling > _HARD_COLD * kT and question.scales.energy_range > _HARD_RANGE * coupling
    return is_kondo or question.space.dimension > _HARD_STATES


def _gravity(trusts: Sequence[Diagnostic]) -> tuple[float, bool]:
    first = trusts[0]
    return first.facts.get("worst", 0.0), first.kind is Kind.QUADRATIC_IN_NARROW_BAND


@cache
def _measured(regime: str, method: Method) -> dict[str, Any]:
    """Deeper tiers were not measured, so the deepest that was speaks for them."""
    with MEASURED_ERRORS.open(encoding="utf-8", newline="") as file:
        rows = {row["method"]: row for row in csv.DictReader(file) if row["regime"] == regime}
    row = rows.get(method.name) or rows[max(rows, key=rank)]
    return {
        "where": regime,
        "method": row["method"],
        "count": int(row["devices"]),
        "typical": float(row["median error (%)"]),
        "worst": float(row["worst error (%)"]),
    }
