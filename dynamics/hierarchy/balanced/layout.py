"""Give each element of each operator of a cut its place in the state vector.

The *full list* has the elements of all auxiliary density operators φ_S, in the order of the cut.
The state holds them in another order, which suits the solvers, and may hold only half of them.

That is so for a dot whose two spins are alike. Let F exchange the spins of the system's states,
and let S̄ be the set of modes S with the spins exchanged. Then

    φ_S̄ = ± F φ_S F†,

with the sign that sorts the modes of S̄. Of each such pair of elements only one is stored, and an
element that is its own negative is not stored at all. `spin_flip_of` tells whether this applies.
"""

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

# Matrices that differ by less than this fraction count as equal. It allows for rounding and no
# more, because even a tiny field must break the symmetry of the spins.
_ROUNDING = 1e-14


class Term(NamedTuple):
    """A term of the equations: dφ_target/dt gains factor·on_elements(φ_source).

    The first three fields have an entry for each pair of operators that the term connects.
    """

    target: Array
    source: Array
    factor: Array
    on_elements: ElementMap


class Layout:
    """The order of the numbers in a state on a `cut`. With a `flip`, it stores one of each pair.

    The state holds tier after tier, starting with ρ. The operators with a spectator, which is a
    mode that never acts back, follow after all the others, again by tier.

    A *block* is the numbers that the modes' matrix of rates G mixes: the same element of operators
    with equally many modes of each family. Each block stands together, and a tier has its small
    blocks first, as `BlockDiagonal` prefers.

    Attributes:
        size: The number of complex numbers in a state.
        operator, element, block: For each of those, its operator in the cut, its index among the
            `elements`, and the label of its block.
        is_stored: For each operator of the cut, whether the state holds any of its elements.
    """

    def __init__(self, cut: Cut, flip: "SpinFlip | None") -> None:
        self.cut = cut
        self.elements = cut.elements
        self._starts = np.cumsum(cut.widths) - cut.widths  # of each operator in the full list

        # These arrays run over the full list.
        operator, element = ranges(self.elements.starts[cut.sector], cut.widths)
        index = np.arange(operator.size)
        partner, sign = (index, 1) if flip is None else self._partners(flip, operator, element)
        stored = (index < partner) | ((index == partner) & (sign > 0))
        group = np.unique(cut.group, return_inverse=True)[1]
        label = group[operator] * self.elements.rows.size + element
        label = np.minimum(label, label[partner])  # a block and its flipped image are one

        # These run over the stored numbers.
        _, block, block_sizes = np.unique(label[stored], return_inverse=True, return_counts=True)
        owner = operator[stored]
        order = np.lexsort((block, block_sizes[block], cut.tier[owner], cut.has_spectator[owner]))
        self.operator = owner[order]
        self.element = element[stored][order]
        self.block = block[order]
        self.size = order.size
        self.is_stored = np.bincount(self.operator, minlength=cut.widths.size) > 0

        # Any element of the full list is `_sign` times the number at `_place` in the state.
        place = np.zeros(index.size, dtype=np.int32)
        place[index[stored][order]] = np.arange(order.size)
        self._place = place[np.minimum(index, partner)]
        self._sign = np.where(stored, 1, np.where(index == partner, 0, sign))
        self._stored = stored

    def matrix(self, terms: Iterable[Term], source: "Layout | None" = None) -> csr_array:
        """Return the sum of the `terms` as a sparse matrix that yields states of this layout.

        It acts on states of the layout `source`, which by default is this one too.
        """
        source = source or self
        parts = []
        for term in terms:
            is_needed = self.is_stored[term.target] & (term.factor != 0)
            targets = term.target[is_needed]
            sources = term.source[is_needed]
            factors = term.factor[is_needed]
            # Each pair of operators takes all entries of the map that start from its sector.
            element_map = term.on_elements
            sector = source.cut.sector[sources]
            pair, entry = ranges(element_map.bounds[sector], np.diff(element_map.bounds)[sector])
            rows = self._starts[targets][pair] + element_map.target[entry]
            columns = source._starts[sources][pair] + element_map.source[entry]
            values = factors[pair] * element_map.value[entry] * source._sign[columns]
            # So far the rows and columns are in the full lists.
            keep = self._stored[rows] & (values != 0)
            parts.append((values[keep], self._place[rows[keep]], source._place[columns[keep]]))
        values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        return csr_array((values, (rows, columns)), shape=(self.size, source.size))

    @cached_property
    def swaps(self) -> tuple[Array, Array]:
        """Return the pairs of links that G couples (see `Cut.swaps`), for the stored operators."""
        return self.cut.swaps(self.is_stored)

    def reader(self, operators: Array) -> tuple[Array, Array]:
        """Return the places and signs with which y[places]·signs gives these `operators`.

        Both have the shape (operator, element). Rows of narrower operators are padded with zeros.
        """
        widths = self.cut.widths[operators]
        offsets = np.arange(widths.max(initial=0))
        is_inside = offsets < widths[:, None]
        index = np.where(is_inside, self._starts[operators, None] + offsets, 0)
        return self._place[index], np.where(is_inside, self._sign[index], 0)

    @cached_property
    def top(self) -> tuple[Array, Array]:
        """Return the rows and the columns of all elements of ρ, in the order of `reader`."""
        in_rho = self.elements.sector == self.cut.sector[0]
        return self.elements.rows[in_rho], self.elements.columns[in_rho]

    @cached_property
    def top_size(self) -> int:
        """Return how many numbers at the start of a state belong to ρ."""
        return int(np.count_nonzero(self.operator == 0))

    @cached_property
    def trace(self) -> Array:
        """Return the weights with which the first `top_size` numbers sum to Tr ρ."""
        (places,), (signs,) = self._top_reader
        rows, columns = self.top
        return np.bincount(places, np.where(rows == columns, signs, 0), self.top_size)

    def density(self, y: Array) -> Array:
        """Return the ρ of the state y as a full matrix."""
        (places,), (signs,) = self._top_reader
        rho = np.zeros((self.elements.symmetry.blocks.dimension,) * 2, dtype=complex)
        rho[self.top] = y[places] * signs
        return rho

    def product_state(self, rho: Array) -> Array:
        """Return the state that has the matrix `rho` on top, and zeros on all other tiers."""
        element = self.element[: self.top_size]
        y = np.zeros(self.size, dtype=complex)
        y[: element.size] = rho[self.elements.rows[element], self.elements.columns[element]]
        return y

    @cached_property
    def _top_reader(self) -> tuple[Array, Array]:
        return self.reader(np.zeros(1, int))

    def _partners(self, flip: "SpinFlip", operator: Array, element: Array) -> tuple[Array, Array]:
        """Return where the `flip` takes each element of the full list, and with which sign."""
        cut = self.cut
        elements = self.elements
        flipped_sets = np.append(flip.modes(cut.basis), -1)[cut.sets]
        partner = cut.find(flipped_sets)[operator]
        inversions = np.zeros(len(flipped_sets), int)
        for early, late in combinations(flipped_sets.T, 2):
            inversions += (late >= 0) & (early > late)
        sorting_sign = 1 - 2 * (inversions % 2)
        rows = elements.rows[element]
        columns = elements.columns[element]
        place = elements.find(cut.sector[partner], flip.states[rows], flip.states[columns])
        sign = sorting_sign[operator] * flip.signs[rows] * flip.signs[columns]
        return self._starts[partner] + place, sign


class SpinFlip(NamedTuple):
    """The exchange F of the two spins of a dot."""

    channels: Array  # the channel that each channel turns into
    states: Array  # the basis state that each basis state turns into
    signs: Array  # the sign that it takes in doing so

    def modes(self, basis: Basis) -> Array:
        """Return each mode's partner, which has the same place in the other spin's family."""
        of_both_signs = np.append(self.channels, self.channels + self.channels.size)
        place = basis.place
        is_partner = (
            (of_both_signs[basis.channel][:, None] == basis.channel)
            & (place[:, None] == place)
            & (basis.is_spectator[:, None] == basis.is_spectator)
        )
        return is_partner.argmax(axis=1)

    def applied(self, operator: Array) -> Array:
        """Return F·operator·F†."""
        flipped = np.empty_like(operator)
        flipped[np.ix_(self.states, self.states)] = operator * np.outer(self.signs, self.signs)
        return flipped


def spin_flip_of(snapshots: Sequence[Snapshot], start: Array | None) -> SpinFlip | None:
    """Return the exchange of a dot's two orbitals if it is a symmetry of the job, or else None.

    It must change neither the initial ρ, `start`, nor any term of the equations at any time.
    """
    device = snapshots[0].device
    if len(device.hamiltonian.orbitals) != 2 or any(snapshot.is_recorded for snapshot in snapshots):
        return None

    # This operator exchanges a and b. It must only permute the basis states, up to signs.
    a, b = device.hamiltonian.annihilators
    exchange = np.eye(len(a)) - (a - b).conj().T @ (a - b)
    states = np.abs(exchange).argmax(axis=0)
    signs = exchange[states, np.arange(len(a))].real.round()
    if np.abs(exchange[states] - np.diag(signs)).max() > _ROUNDING:
        return None

    # Each channel must couple to a single orbital, and have one mirror image in its own lead.
    couplings = np.array([snapshot.channels for snapshot in snapshots])  # (time, channel, orbital)
    is_image = (couplings[:, :, None, ::-1] == couplings[:, None]).all(axis=(0, 3))
    is_partner = is_image & (device.channel_lead[:, None] == device.channel_lead)
    orbitals_reached = couplings.any(axis=0).sum(axis=1)
    if (is_partner.sum(axis=1) != 1).any() or (orbitals_reached != 1).any():
        return None

    flip = SpinFlip(is_partner.argmax(axis=1), states, signs)
    if start is not None and not _is_same(flip.applied(start), start):
        return None
    # The snapshots may come from several devices; those of dI/dV come from three.
    by_device = {id(snapshot.device): snapshot for snapshot in snapshots}.values()
    if all(_is_symmetry(flip, snapshot.device, snapshot.jumps) for snapshot in by_device):
        return flip
    return None


def _is_symmetry(flip: SpinFlip, device: Device, jumps: Array) -> bool:
    """Tell whether the `flip` leaves H, the modulation of the leads and the dissipator alone.

    It judges by the terms of the device, since samples in time could miss a brief field.
    """
    terms = device.hamiltonian.driven_terms()
    if terms is None or device.jumps_move:
        return False
    for lead in device.leads:
        waveforms = {None if isinstance(factor, Constant) else factor for factor in lead.modulation}
        if len(waveforms) > 1:
            return False
    # Two dissipators that agree on a random operator are the same.
    probe = np.random.default_rng(0).normal(size=terms[0][1].shape)
    same_jumps = _is_same(
        flip.applied(dissipated(jumps, probe)), dissipated(jumps, flip.applied(probe))
    )
    return same_jumps and all(_is_same(flip.applied(matrix), matrix) for _, matrix in terms)


def _is_same(a: Array, b: Array) -> bool:
    return bool(np.abs(a - b).max() <= _ROUNDING * np.abs(b).max())
