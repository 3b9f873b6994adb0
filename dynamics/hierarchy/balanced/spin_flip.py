"""The exchange of the two spins. Where it changes nothing, half of the state repeats the rest."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dynamics.arrays import Array
from dynamics.device.device import Device
from dynamics.device.snapshot import Snapshot
from dynamics.grids.basis import Basis
from dynamics.hierarchy.flows import dissipated
from dynamics.waveforms.base import Constant


class SpinFlip(NamedTuple):
    """What each channel and basis state turns into; a state also takes a sign."""

    channels: Array
    states: Array
    signs: Array

    def modes(self, basis: Basis) -> Array:
        """The partner of each mode: the one at the same place in the other spin's family."""
        doubled = np.append(self.channels, self.channels + self.channels.size)
        place = basis.place
        same = (doubled[basis.channel][:, None] == basis.channel) & (place[:, None] == place)
        return (same & (basis.is_spectator[:, None] == basis.is_spectator)).argmax(axis=1)

    def applied(self, operator: Array) -> Array:
        flipped = np.empty_like(operator)
        flipped[np.ix_(self.states, self.states)] = operator * np.outer(self.signs, self.signs)
        return flipped


def spin_flip_of(snapshots: Sequence[Snapshot], start: Array | None) -> SpinFlip | None:
    """For a dot with two orbitals, if the flip changes neither the `start` nor any term, ever."""
    first = snapshots[0]
    if len(first.device.hamiltonian.orbitals) != 2 or any(x.is_recorded for x in snapshots):
        return None
    a, b = first.device.hamiltonian.annihilators
    exchange = np.eye(len(a)) - (a - b).conj().T @ (a - b)
    states = np.abs(exchange).argmax(axis=0)
    signs = exchange[states, np.arange(len(a))].real.round()
    if np.abs(exchange[states] - np.diag(signs)).max() > 1e-14:
        return None
    rows, lead = np.array([x.channels for x in snapshots]), first.device.channel_lead
    partners = (rows[:, :, None, ::-1] == rows[:, None]).all(axis=(0, 3)) & (lead[:, None] == lead)
    if (partners.sum(axis=1) != 1).any() or (rows.any(axis=0).sum(axis=1) != 1).any():
        return None
    flip = SpinFlip(partners.argmax(axis=1), states, signs)
    if start is not None and not _is_same(flip.applied(start), start):
        return None
    by_device = {id(x.device): x for x in snapshots}.values()  # dI/dV has three
    return flip if all(_keeps(flip, x.device, x.jumps) for x in by_device) else None


def _keeps(flip: SpinFlip, device: Device, jumps: Array) -> bool:
    """Judged by the terms, since samples could miss a brief field."""
    terms = device.hamiltonian.driven_terms()
    if terms is None or device.jumps_move:
        return False
    for lead in device.leads:
        if len({None if isinstance(x, Constant) else x for x in lead.modulation}) > 1:
            return False
    # Two dissipators that agree on a random operator are the same.
    probe = np.random.default_rng(0).normal(size=terms[0][1].shape)
    same_jumps = _is_same(
        flip.applied(dissipated(jumps, probe)), dissipated(jumps, flip.applied(probe))
    )
    return same_jumps and all(_is_same(flip.applied(x), x) for _, x in terms)


def _is_same(a: Array, b: Array) -> bool:
    return bool(np.abs(a - b).max() <= 1e-14 * np.abs(b).max())
