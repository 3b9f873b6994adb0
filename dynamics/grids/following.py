"""Balanced modes that follow the bias, for dI/dV.

Modes that suit one bias are poor for the slope there. So they are found a little above and below
it, and scaled alike. Their mean then serves the steady state, and their difference the slope.
"""

from collections.abc import Sequence

import numpy as np

from dynamics.arrays import Array
from dynamics.device.snapshot import Snapshot
from dynamics.grids.basis import Family


def following(sides: Sequence[list[Family]], snapshots: Sequence[Snapshot]) -> list[list[Family]]:
    """From the families at two snapshots: those halfway, at the first and at the second."""
    found = []
    for pair in zip(*sides, strict=True):
        count = min(family.worth.size for family in pair)
        upper, lower = (_fixed(*each, count) for each in zip(pair, snapshots, strict=True))
        # Equal l and r make the modes smooth in the bias, also where the spectators pass zero.
        ours, theirs = (np.vstack([x.left, x.right]) for x in (lower, upper))
        phase = np.exp(1j * np.angle(np.sum(ours.conj() * theirs, axis=0)))
        lower = _scaled(
            lower, phase * np.linalg.norm(theirs, axis=0) / np.linalg.norm(ours, axis=0)
        )
        arrays = ("rates", "left", "right", "weights", "worth")
        middle = upper._replace(**{x: (getattr(upper, x) + getattr(lower, x)) / 2 for x in arrays})
        found.append((middle, upper, lower))
    return [list(families) for families in zip(*found, strict=True)]


def _fixed(family: Family, snapshot: Snapshot, count: int) -> Family:
    """Its first modes, with all that depends on the snapshot taken in.

    Each channel's own part of l can be huge at a small bias, so it gets its share of the sum.
    """
    rows = snapshot.channels[family.channels]
    overlap = rows @ rows.conj().T
    shares, rates = overlap / overlap.trace(), np.zeros_like(family.rates[:, :count, :count])
    rates[0] = np.tensordot(np.append(1, snapshot.mu), family.rates[:, :count, :count], 1)
    return family._replace(
        rates=rates,
        left=shares @ family.left[:, :count],
        right=shares @ family.right[:, :count],
        weights=family.weights[:, :count],
        worth=family.worth[:count],
    )


def _scaled(family: Family, factors: Array) -> Family:
    return family._replace(
        rates=factors[:, None] * family.rates / factors,
        left=family.left * factors,
        right=family.right * factors,
        weights=family.weights / factors,
    )
