"""Which kind of physics an interacting device shows, as far as the methods' errors go."""

from collections.abc import Sequence
from weakref import WeakKeyDictionary

import numpy as np

from dynamics.arrays import Array
from dynamics.device.snapshot import Snapshot
from dynamics.hierarchy.eigenbasis import BlockOperators
from dynamics.hierarchy.fock import FockSpace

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
