"""How far a method can be trusted, from the errors that it showed on devices like this one."""

import csv
import math
from collections.abc import Iterable, Sequence
from functools import cache
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from dynamics.accuracy.question import Question
from dynamics.arrays import Array
from dynamics.device.snapshot import Snapshot
from dynamics.diagnostics import Diagnostic, Kind, Level
from dynamics.hierarchy.eigenbasis import BlockOperators
from dynamics.hierarchy.fock import FockSpace
from dynamics.methods import Lack, Method, rank

# Which kind of physics an interacting device shows, as far as the methods' errors go.

_BY_COUPLING = {  # by the largest Γ/kT
    0.3: "with Γ/kT up to 0.3",
    2.0: "with Γ/kT from 0.3 to 2",
    10.0: "with Γ/kT from 2 to 10",
    np.inf: "with Γ/kT from 10 to 50",
}
_BLOCKADE, _IN_A_FIELD = "in blockade", "in blockade in a field"
REGIMES = [*_BY_COUPLING.values(), _BLOCKADE, _IN_A_FIELD]
_DEEP = 6.0  # how many kT or Γ from the Fermi edges a blockade begins
_KNOWN: WeakKeyDictionary[BlockOperators, tuple[Array, Array]] = WeakKeyDictionary()


def regime_of(space: FockSpace, snapshots: Sequence[Snapshot]) -> str:
    """One of the `REGIMES`."""
    kT, coupling = coldest(snapshots), max(snapshot.coupling for snapshot in snapshots)
    blockades = [_blockade(space, snapshot) for snapshot in snapshots[:: 1 + len(snapshots) // 8]]
    if all(blockades):
        return _IN_A_FIELD if _IN_A_FIELD in blockades else _BLOCKADE
    return next(
        name for most, name in _BY_COUPLING.items() if most == np.inf or coupling <= most * kT
    )


def coldest(snapshots: Sequence[Snapshot]) -> float:
    return min(lead.kT for lead in snapshots[0].device.leads)


def _blockade(space: FockSpace, snapshot: Snapshot) -> str:
    """Empty unless the ground state can neither take nor give an electron at any lead."""
    operators, kT = space.operators(snapshot), max(x.kT for x in snapshot.device.leads)
    energies, (charge, allowed) = operators.energies, _transitions(space, operators)
    low, high = min(mu := snapshot.mu.tolist()), max(mu)
    ground = (energies - (low + high) / 2 * charge).argmin()
    above = energies - energies[ground]
    costs = [*(above[allowed[:, ground]] - high), *(above[allowed[ground]] + low)]
    if not costs or (gap := min(costs)) < _DEEP * max(kT, snapshot.coupling):
        return ""
    # A field, or anything else, that splits the ground state by less than the gap.
    split = (np.abs(charge - charge[ground]) < 0.5) & (above > kT / 2) & (above < 2 * gap)
    return _IN_A_FIELD if split.any() else _BLOCKADE


def _transitions(space: FockSpace, operators: BlockOperators) -> tuple[Array, Array]:
    """Each eigenstate's mean charge, and between which of them a lead adds an electron."""
    if (known := _KNOWN.get(operators)) is None:
        adding = np.abs(operators.D[: len(operators.D) // 2]).max(axis=0)
        charge = operators.rotated(space.number[None])[0].diagonal().real.copy()
        known = _KNOWN[operators] = charge, adding > 1e-2 * adding.max()
    return known


# Written by `scripts/regime_errors.py`: each method's median and worst error, in percent.
MEASURED_ERRORS = Path(__file__).with_name("measured_errors.csv")
_MEASURED_STATES = 4  # Those devices are one dot with spin, or two levels without.
_COLDEST_MEASURED = 50.0  # Γ/kT
_HARD_COLD, _HARD_RANGE = 30.0, 3.0  # Γ/kT, and the range of energies in Γ
_HARD_STATES = 16

# Evidence of a failure overrules these, since each promises that the result is right.
_PROMISES = (Kind.ERROR_IS_WHOLE, Kind.ERROR_OMITS_BATHS, Kind.FREE, Kind.QUADRATIC)
# Two tiers can fail in these ways even where their currents and occupations are exact.
_BEYOND_ONE_PARTICLE = (Kind.NEGATIVE_POPULATION, Kind.NEGATIVE_NOISE)


def trust(question: Question, snapshots: Sequence[Snapshot]) -> Diagnostic:
    """Return what can be expected of the method on this device, before its result is looked at."""
    method = question.request.method
    device = question.request.device
    if not device.leads:
        return Kind.NO_LEADS()
    if method.error_covers_truncation:
        return Kind.ERROR_OMITS_BATHS() if device.jumps.thermal else Kind.ERROR_IS_WHOLE()
    if method.is_one_particle:
        return Kind.FREE()
    if method.depth > 1 and not question.is_dissipative and not question.is_interacting:
        is_wide = all(lead.band is None for lead in device.leads)
        is_exact = is_wide or Lack.FREE_NARROW_BAND not in method.lacks
        return Kind.QUADRATIC() if is_exact else Kind.QUADRATIC_IN_NARROW_BAND()
    kT = coldest(snapshots)
    coupling = max(snapshot.coupling for snapshot in snapshots)
    facts = {
        "ratio": coupling / kT if kT else math.inf,
        "is_hard": _is_hard(question, kT, coupling),
    }
    if difference := _unlike_the_measured_devices(question):
        return Kind.NOT_MEASURED(method=method.name, difference=difference, **facts)
    regime = regime_of(question.backends.fock_space, snapshots)
    is_colder = coupling > _COLDEST_MEASURED * kT
    return Kind.MEASURED(**_measured(regime, method), is_colder=is_colder, **facts)


def with_caution(diagnostics: Sequence[Diagnostic]) -> list[Diagnostic]:
    """Return the statement on trust for one result, which agrees with all of its `diagnostics`."""
    expectations = _at_level(diagnostics, Level.TRUST)
    return _reconciled(expectations, _at_level(diagnostics, Level.FAILURE), Kind.SHOWS_FAILURE())


def over_points(points: Sequence[Sequence[Diagnostic]]) -> list[Diagnostic]:
    """Return the statement on trust for a sweep, in which the worst points speak for all."""
    trusts = [_at_level(point, Level.TRUST) for point in points]
    if not trusts or all(own == trusts[0] for own in trusts):
        worst = trusts[0] if trusts else []
        count = len(trusts)
    else:
        gravest = max(map(_gravity, trusts))
        candidates = [own for own in trusts if _gravity(own) == gravest]
        count = len(candidates)
        # Γ/kT may differ from point to point.
        worst = [x.kind(**x.facts | {"ratio": None}) for x in max(candidates, key=len)]
    if count < len(points):
        worst = [Kind.WORST_POINTS(count=count, total=len(points)), *worst]
    failures = [_at_level(point, Level.FAILURE) for point in points]
    notice = Kind.FAILURES_AMONG_POINTS(count=sum(map(bool, failures)), total=len(points))
    return _reconciled(worst, [failure for own in failures for failure in own], notice)


def _reconciled(
    expectations: list[Diagnostic], failures: list[Diagnostic], notice: Diagnostic
) -> list[Diagnostic]:
    """Put the `notice` of any `failures` first, and drop the `expectations` that they refute."""
    if not failures:
        return expectations
    others = [x for x in expectations if x.kind not in _PROMISES]
    is_quadratic = any(x.kind is Kind.QUADRATIC for x in expectations)
    if is_quadratic and all(failure.kind in _BEYOND_ONE_PARTICLE for failure in failures):
        return [Kind.QUADRATIC_WITH_WARNING(), *others]
    return [notice, *others]


def _at_level(diagnostics: Iterable[Diagnostic], level: Level) -> list[Diagnostic]:
    return [diagnostic for diagnostic in diagnostics if diagnostic.kind.level is level]


def _unlike_the_measured_devices(question: Question) -> str:
    """Return words for how the device differs from those whose errors were measured, if it does."""
    device = question.request.device
    differences = {
        "with jump operators or baths": question.is_dissipative,
        "without interactions": not question.is_interacting,
        "larger than one dot or two spinless levels": question.space.dimension > _MEASURED_STATES,
        "with pairing terms": not question.space.conserves_charge,
        "with one lead": len(device.leads) == 1,
        "with more than two leads": len(device.leads) > 2,
        "under a lasting drive": question.is_driven,
    }
    return next((words for words, applies in differences.items() if applies), "")


def _is_hard(question: Question, kT: float, coupling: float) -> bool:
    """Whether 'converged' may miss: on a large system, or towards the Kondo limit at a large U."""
    if not question.is_interacting and not question.is_dissipative:
        return False
    is_kondo = coupling > _HARD_COLD * kT and question.scales.energy_range > _HARD_RANGE * coupling
    return is_kondo or question.space.dimension > _HARD_STATES


def _gravity(trusts: Sequence[Diagnostic]) -> tuple[float, bool]:
    first = trusts[0]
    return first.facts.get("worst", 0.0), first.kind not in _PROMISES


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
