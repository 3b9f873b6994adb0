"""Keep the identity of a lead's channels when its coupling matrix changes.

A lead's coupling is factored as Γ = Σ_c v_c v_c†, and the hierarchy remembers the past of each
channel c separately. The factors are not unique: any unitary mixture of the v_c gives the same Γ.
One device never notices this. But a continued run, or a derivative by a parameter, sets two devices
side by side, and the second one's channels must then be mixed so that each is the same mode of the
lead as before.

The mixture that is chosen is the one nearest to the earlier channels (parallel transport, or the
orthogonal Procrustes problem). If the overlaps O_cc′ of the earlier channels c with the later ones
c′ have the singular value decomposition O = U s V†, the later channels are mixed by U V†. If only
the widths change, this gives exactly what waveforms in a single device give.
"""

import copy
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dynamics.arrays import Array
from dynamics.device.device import Device
from dynamics.device.lead import factorize
from dynamics.errors import InputError

# Elements below this fraction of the largest are taken for rounding. A lower bound would keep
# weaker couplings, but let rounding join spins that a lead keeps apart.
_ROUNDING = 1e-12
# Channels whose overlap is below this share of their norms count as orthogonal. With a lower bound,
# rounding could decide how they are matched.
_NO_OVERLAP = 1e-9


class Contact(NamedTuple):
    """How one lead touches the system, apart from any waveforms that scale its widths.

    A row w of either array stands for the annihilator Σ_μ w_μ a_μ of the system.
    """

    operators: Array  # (operator, orbital): those that the user gave, on which Γ is a matrix
    channels: Array  # (channel, orbital): the mixture of them that each channel couples to, with √Γ


def contacts_of(device: Device) -> list[Contact]:
    """Return the contact of each of the device's leads."""
    pairs = zip(device.leads, device._system.couplings, strict=True)
    return [Contact(operators, lead._factors.conj() @ operators) for lead, operators in pairs]


def aligned_with(device: Device, earlier: Sequence[Contact]) -> tuple[Device, list[Contact]]:
    """Return the device with each lead's channels matched to the `earlier` ones.

    Every earlier channel keeps its place, with no coupling if the device has nothing like it. New
    channels come after them. The contacts that are returned beside the device still describe the
    closed channels, so that a third device can open them again.
    """
    leads = []
    contacts = []
    for lead, old, new in zip(device.leads, earlier, contacts_of(device), strict=True):
        if all(map(np.array_equal, old, new)):
            leads.append(lead)
            contacts.append(new)
            continue
        old_channels = _carried_along(old, new)
        mixing = _nearest_mixing(old_channels, new.channels)  # (aligned channel, new channel)
        added = len(mixing) - len(old_channels)
        closed = np.eye(len(mixing)) - mixing @ mixing.conj().T
        if added and np.abs(closed).max() > _NO_OVERLAP and not _touch_the_same(old, new):
            raise InputError(
                f"Lead {lead.name} gives up some sites and takes on others, so it is not clear "
                "which of its channels carry on. List all of those sites in both devices, with a "
                "gamma of 0 where the lead does not touch them."
            )
        # `closed` projects on the channels that the device does not use. They keep their old form.
        remembered = mixing @ new.channels + closed @ np.pad(old_channels, ((0, added), (0, 0)))
        contacts.append(Contact(new.operators, _without_rounding(remembered)))
        if mixing.shape[0] != mixing.shape[1] or not _is_close(mixing, np.eye(len(mixing))):
            lead = copy.copy(lead)
            lead._factors = _without_rounding(mixing.conj() @ lead._factors)
        leads.append(lead)
    return device._with_leads(leads), contacts


def _carried_along(old: Contact, new: Contact) -> Array:
    """Return the old channels, moved to the new sites if the whole lead has moved there.

    The old and the new sites are then paired in the order in which the lead lists them.
    """
    shares_an_orbital = np.abs(old.operators @ new.operators.conj().T).max() > _NO_OVERLAP
    if shares_an_orbital or len(old.operators) != len(new.operators):
        return old.channels
    return old.channels @ np.linalg.pinv(old.operators) @ new.operators


def _nearest_mixing(old: Array, new: Array) -> Array:
    """Return the isometry that brings the `new` channels nearest to the `old` ones.

    It has a row for each old channel, and then one for each new direction that overlaps with none.
    """
    overlap = _unit_norm(old) @ _unit_norm(new).conj().T
    left, singular_values, right = np.linalg.svd(overlap, full_matrices=False)
    overlaps = singular_values > _NO_OVERLAP
    matched = left[:, overlaps] @ right[overlaps]
    if np.count_nonzero(overlaps) == len(new):
        return _without_rounding(matched)
    unmatched = np.eye(len(new)) - matched.conj().T @ matched
    return _without_rounding(np.vstack([matched, factorize(_without_rounding(unmatched)).conj()]))


def _touch_the_same(old: Contact, new: Contact) -> bool:
    """Tell whether two contacts have operators on the same orbitals."""
    return np.array_equal(old.operators.any(axis=0), new.operators.any(axis=0))


def _unit_norm(channels: Array) -> Array:
    return channels / (np.linalg.norm(channels) or 1)


def _is_close(first: Array, second: Array) -> bool:
    return bool(np.abs(first - second).max(initial=0) <= _ROUNDING)


def _without_rounding(matrix: Array) -> Array:
    """Set specks of rounding to zero, since they would couple spins that the lead keeps apart."""
    return np.where(np.abs(matrix) > _ROUNDING * np.abs(matrix).max(initial=0), matrix, 0)
