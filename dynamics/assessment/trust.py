"""How far a method can be trusted, from the errors that it showed on devices like this one.

The error bar of a fixed method covers its numerics, but not the tiers that it leaves out. So each
result also carries a statement on trust, which is one of three:

- The method is exact for this device, or its error bar does cover the approximation.
- On measured devices in the same *regime*, it was typically so far off, and at worst so far. A
  regime is a range of Γ/kT, or Coulomb blockade with or without a field.
- Its error has not been measured on devices of this kind.

`trust` chooses the statement before the result is known. `with_caution` and `over_points` then make
it agree with any failure that a result or a sweep shows.
"""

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

# This table is written by `scripts/regime_errors.py`. It holds each method's median and worst error
# in each regime, in percent.
MEASURED_ERRORS = Path(__file__).with_name("measured_errors.csv")
_MEASURED_STATES = 4  # The measured devices are one dot with spin, or two levels without.
_COLDEST_MEASURED = 50.0  # Γ/kT

# The names of the regimes are keys of that table. Outside blockade they go by the largest Γ/kT.
_BY_COUPLING = {
    0.3: "with Γ/kT up to 0.3",
    2.0: "with Γ/kT from 0.3 to 2",
    10.0: "with Γ/kT from 2 to 10",
    np.inf: "with Γ/kT from 10 to 50",
}
_BLOCKADE = "in blockade"
_IN_A_FIELD = "in blockade in a field"
REGIMES = [*_BY_COUPLING.values(), _BLOCKADE, _IN_A_FIELD]
# A blockade begins so many times kT or Γ from the Fermi edges. The table holds only for this value.
_BLOCKADE_GAP = 6.0
_LEAST_AMPLITUDE = 1e-2  # of the largest: a weaker transition does not lift a blockade
_MOST_SNAPSHOTS = 8  # no more are searched for a blockade, since each needs the eigenstates of H

# `converged` may miss its tolerance beyond both of the first two limits, or beyond the third.
_HARD_COLD = 30.0  # Γ/kT
_HARD_RANGE = 3.0  # the range of energies, in Γ
_HARD_STATES = 16

# Evidence of a failure overrules these, since each promises that the result is right.
_PROMISES = (Kind.ERROR_IS_WHOLE, Kind.ERROR_OMITS_BATHS, Kind.FREE, Kind.QUADRATIC)
# Two tiers can fail in these ways even where their currents and occupations are exact.
_BEYOND_ONE_PARTICLE = (Kind.NEGATIVE_POPULATION, Kind.NEGATIVE_NOISE)

# This caches the results of `_transitions`, for as long as their operators live.
_TRANSITIONS: WeakKeyDictionary[BlockOperators, tuple[Array, Array]] = WeakKeyDictionary()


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
    kT = _lowest_kT(snapshots)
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
    if not trusts or all(statement == trusts[0] for statement in trusts):
        worst = trusts[0] if trusts else []
        count = len(trusts)
    else:
        gravest = max(map(_gravity, trusts))
        candidates = [statement for statement in trusts if _gravity(statement) == gravest]
        count = len(candidates)
        # Γ/kT may differ from point to point, so it is left out.
        longest = max(candidates, key=len)
        worst = [diagnostic.kind(**diagnostic.facts | {"ratio": None}) for diagnostic in longest]
    if count < len(points):
        worst = [Kind.WORST_POINTS(count=count, total=len(points)), *worst]
    failures = [_at_level(point, Level.FAILURE) for point in points]
    notice = Kind.FAILURES_AMONG_POINTS(count=sum(map(bool, failures)), total=len(points))
    return _reconciled(worst, [failure for at_point in failures for failure in at_point], notice)


def regime_of(space: FockSpace, snapshots: Sequence[Snapshot]) -> str:
    """Return which of the `REGIMES` an interacting device is in, over these `snapshots`.

    It counts as blockaded only if it is so at every snapshot that is looked at.
    """
    kT = _lowest_kT(snapshots)
    coupling = max(snapshot.coupling for snapshot in snapshots)
    stride = 1 + len(snapshots) // _MOST_SNAPSHOTS
    blockades = [_blockade(space, snapshot) for snapshot in snapshots[::stride]]
    if all(blockades):
        return _IN_A_FIELD if _IN_A_FIELD in blockades else _BLOCKADE
    return next(
        name for most, name in _BY_COUPLING.items() if most == np.inf or coupling <= most * kT
    )


def _reconciled(
    expectations: list[Diagnostic], failures: list[Diagnostic], notice: Diagnostic
) -> list[Diagnostic]:
    """Put the `notice` of any `failures` first, and drop the `expectations` that they refute."""
    if not failures:
        return expectations
    others = [expected for expected in expectations if expected.kind not in _PROMISES]
    is_quadratic = any(expected.kind is Kind.QUADRATIC for expected in expectations)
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
    """Tell whether `converged` may miss: on a large system, or near the Kondo limit at large U."""
    if not question.is_interacting and not question.is_dissipative:
        return False
    is_kondo = coupling > _HARD_COLD * kT and question.scales.energy_range > _HARD_RANGE * coupling
    return is_kondo or question.space.dimension > _HARD_STATES


def _gravity(trusts: Sequence[Diagnostic]) -> tuple[float, bool]:
    """Return a key that sorts a point's statement on trust from the best to the worst."""
    first = trusts[0]
    return first.facts.get("worst", 0.0), first.kind not in _PROMISES


@cache
def _measured(regime: str, method: Method) -> dict[str, Any]:
    """Return the facts on the measured errors of the `method` in this `regime`.

    For a tier that is deeper than any that was measured, the deepest that was speaks for it.
    """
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


def _blockade(space: FockSpace, snapshot: Snapshot) -> str:
    """Return the name of the snapshot's regime of blockade, or "" if it is not blockaded.

    In blockade, the ground state can neither take nor give an electron at any lead: the cheapest
    such step costs a gap of several kT and Γ. It counts as in a field if anything puts another
    state of the same charge between kT/2 and twice that gap above it.
    """
    operators = space.operators(snapshot)
    energies = operators.energies
    charge, can_add = _transitions(space, operators)
    kT = max(lead.kT for lead in snapshot.device.leads)
    potentials = snapshot.mu.tolist()
    lowest_mu = min(potentials)
    highest_mu = max(potentials)
    ground = (energies - (lowest_mu + highest_mu) / 2 * charge).argmin()
    excitations = energies - energies[ground]
    # An electron comes most easily from the highest μ, and leaves most easily for the lowest.
    costs_to_add = excitations[can_add[:, ground]] - highest_mu
    costs_to_remove = excitations[can_add[ground]] + lowest_mu
    costs = [*costs_to_add, *costs_to_remove]
    if not costs or (gap := min(costs)) < _BLOCKADE_GAP * max(kT, snapshot.coupling):
        return ""
    has_same_charge = np.abs(charge - charge[ground]) < 0.5
    split = has_same_charge & (excitations > kT / 2) & (excitations < 2 * gap)
    return _IN_A_FIELD if split.any() else _BLOCKADE


def _transitions(space: FockSpace, operators: BlockOperators) -> tuple[Array, Array]:
    """Return each eigenstate's mean charge, and the transitions that a lead can make.

    The second is a mask whose element [m, n] tells whether adding an electron leads from n to m.
    """
    if (known := _TRANSITIONS.get(operators)) is None:
        adding = np.abs(operators.D[: len(operators.D) // 2]).max(axis=0)
        charge = operators.rotated(space.number[None])[0].diagonal().real.copy()
        known = (charge, adding > _LEAST_AMPLITUDE * adding.max())
        _TRANSITIONS[operators] = known
    return known


def _lowest_kT(snapshots: Sequence[Snapshot]) -> float:
    return min(lead.kT for lead in snapshots[0].device.leads)
