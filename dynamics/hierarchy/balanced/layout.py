"""Where each element of each operator of a cut stands in the state vector."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from dynamics.arrays import Array, ranges
from dynamics.device.device import Device
from dynamics.device.snapshot import Snapshot
from dynamics.grids.basis import Basis
from dynamics.hierarchy.balanced.cut import Cut, ElementMap
from dynamics.hierarchy.observables import dissipated
from dynamics.waveforms.base import Constant

# The exchange of the two spins. Where it changes nothing, half of the state repeats the rest.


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


class Term(NamedTuple):
    """φ_target' gains factor·`on_elements`(φ_source), for each of these pairs of operators."""

    target: Array
    source: Array
    factor: Array
    on_elements: ElementMap


class Layout:
    """The state holds tier after tier, starting with ρ; of a `flip`'s pairs, only one.

    `operator` and `element` say what each of its numbers is. The rates mix those of one `block`:
    the same element of operators with equally many modes of each family.
    """

    def __init__(self, cut: Cut, flip: SpinFlip | None) -> None:
        self.cut, self.elements = cut, cut.elements
        elements, widths = cut.elements, cut.widths
        self._starts = np.cumsum(widths) - widths
        operator, element = ranges(elements.starts[cut.sector], widths)
        own = np.arange(operator.size)
        partner, sign = (own, 1) if flip is None else self._flipped(flip, operator, element)
        stored = (own < partner) | ((own == partner) & (sign > 0))
        group = np.unique(cut.group, return_inverse=True)[1]
        block = group[operator] * elements.rows.size + element
        _, block, sizes = np.unique(
            np.minimum(block, block[partner])[stored], return_inverse=True, return_counts=True
        )
        kept = operator[stored]
        order = np.lexsort((block, sizes[block], cut.tier[kept], cut.is_watched[kept]))
        self.operator, self.element, self.block = kept[order], element[stored][order], block[order]
        self.size = order.size
        # Any element is `_sign` times the number at `_place`.
        place = np.zeros(own.size, dtype=np.int32)
        place[own[stored][order]] = np.arange(order.size)
        self._place = place[np.minimum(own, partner)]
        self._sign, self._stored = np.where(stored, 1, sign * (own != partner)), stored
        self.is_stored = np.bincount(self.operator, minlength=widths.size) > 0

    def _flipped(self, flip: SpinFlip, operator: Array, element: Array) -> tuple[Array, Array]:
        cut, elements = self.cut, self.elements
        sets = np.append(flip.modes(cut.basis), -1)[cut.sets]
        partner = cut.find(sets)[operator]
        swaps = np.zeros(len(sets), int)
        for early, late in combinations(sets.T, 2):
            swaps += (late >= 0) & (early > late)
        rows, columns = elements.rows[element], elements.columns[element]
        place = elements.find(cut.sector[partner], flip.states[rows], flip.states[columns])
        sign = (1 - 2 * (swaps % 2))[operator] * flip.signs[rows] * flip.signs[columns]
        return self._starts[partner] + place, sign

    def matrix(self, terms: Iterable[Term], source: "Layout | None" = None) -> csr_array:
        """The sum of the terms, as a map from states of `source`, or of this layout."""
        source, parts = source or self, []
        for term in terms:
            live, own = self.is_stored[term.target] & (term.factor != 0), term.on_elements
            to, start, factor = term.target[live], term.source[live], term.factor[live]
            sector = source.cut.sector[start]
            pair, entry = ranges(own.bounds[sector], np.diff(own.bounds)[sector])
            rows = self._starts[to][pair] + own.target[entry]
            columns = source._starts[start][pair] + own.source[entry]
            values = factor[pair] * own.value[entry] * source._sign[columns]
            kept = self._stored[rows] & (values != 0)
            parts.append((values[kept], self._place[rows[kept]], source._place[columns[kept]]))
        values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        return csr_array((values, (rows, columns)), shape=(self.size, source.size))

    @cached_property
    def swaps(self) -> tuple[Array, Array]:
        return self.cut.swaps(self.is_stored)

    def reader(self, operators: Array) -> tuple[Array, Array]:
        """Places and signs that give these operators as rows of elements, padded with zeros."""
        widths = self.cut.widths[operators]
        inside = np.arange(widths.max(initial=0)) < widths[:, None]
        own = np.where(inside, self._starts[operators, None] + np.arange(inside.shape[1]), 0)
        return self._place[own], self._sign[own] * inside

    @cached_property
    def top(self) -> tuple[Array, Array]:
        """The rows and columns of ρ's elements, in the order of `reader`."""
        own = self.elements.sector == self.cut.sector[0]
        return self.elements.rows[own], self.elements.columns[own]

    def density(self, y: Array) -> Array:
        """ρ as a matrix."""
        (places,), (signs,) = self._top_reader
        rho = np.zeros((self.elements.symmetry.blocks.dimension,) * 2, dtype=complex)
        rho[self.top] = y[places] * signs
        return rho

    def product_state(self, rho: Array) -> Array:
        y, own = np.zeros(self.size, dtype=complex), self.element[: self.top_size]
        y[: own.size] = rho[self.elements.rows[own], self.elements.columns[own]]
        return y

    @cached_property
    def top_size(self) -> int:
        return int(np.count_nonzero(self.operator == 0))

    @cached_property
    def trace(self) -> Array:
        """The weights of Tr ρ on the first `top_size` numbers."""
        (places,), (signs,) = self._top_reader
        return np.bincount(places, signs * (self.top[0] == self.top[1]), self.top_size)

    @cached_property
    def _top_reader(self) -> tuple[Array, Array]:
        return self.reader(np.zeros(1, int))
