"""The system's operators as maps between tiers. Nothing here depends on a grid or on μ."""

import copy
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import coo_array, csc_array, csr_array, issparse

from dynamics.arrays import Array
from dynamics.hierarchy.blocks import Blocks, Charge
from dynamics.hierarchy.eigenbasis import BlockOperators
from dynamics.hierarchy.two_tiers.sectors import Sectors
from dynamics.integrators.linear_systems import TraceFixed

# Jump operators on the first two tiers, and the modes that keep the last one diagonal.

_DENSE_SIZE = 150
_WORST_CONDITION = 1e7


class _Eigenvectors(NamedTuple):
    rates: Array
    vectors: Array
    inverse: Array
    partner: Array  # the mode that is each one's adjoint


def dissipator(sectors: Sectors, operators: BlockOperators, n: int) -> Any:
    """Its matrix on tier n."""
    blocks = {q: operators.dissipator(*x) for q, x in _elements(sectors, n).items()}
    return _block_diagonal([blocks[q] for q in sectors.charges[n] if q in blocks])


class DampedModes:
    """The eigenvectors of −iL plus the dissipator on the last tier; it is the same for all nodes.

    `sectors` are the given ones, but for the Hermitian partners on that tier.
    """

    def __init__(self, sectors: Sectors, operators: BlockOperators) -> None:
        modes: dict[Charge, _Eigenvectors] = {}
        elements = _elements(sectors, sectors.depth)
        for charge, (rows, columns) in elements.items():
            opposite = tuple(-q for q in charge)
            transposed = np.lexsort((rows, columns))
            if opposite in modes and not sectors.odd:
                rates, vectors, inverse, partner = modes[opposite]
                order = np.argsort(transposed)
                modes[charge] = _Eigenvectors(
                    rates.conj(), vectors[order].conj(), inverse[:, order].conj(), partner
                )
                continue
            matrix = operators.dissipator(rows, columns)
            matrix -= 1j * np.diag(operators.energies[rows] - operators.energies[columns])
            is_own_adjoint = opposite == charge and not sectors.odd
            modes[charge] = (
                _hermitian_modes(matrix, transposed) if is_own_adjoint else _modes(matrix)
            )
        each = [modes[charge] for charge in sectors.charges[-1] if charge in modes]
        self.bohr = 1j * np.concatenate([x.rates for x in each])
        self.vectors = _block_diagonal([x.vectors for x in each])
        self.inverse = _block_diagonal([x.inverse for x in each])
        self.sectors = sectors
        if not sectors.odd:
            label, self.sectors = sectors.tiers[-1].label, copy.copy(sectors)
            first = np.searchsorted(label, label[sectors.mirrored[-1]])
            partners = first + np.concatenate([x.partner for x in each])
            self.sectors.mirrored = [*sectors.mirrored[:-1], partners]

    def connect(self, up: Any, down: Any) -> tuple[Any, Any]:
        """The maps to and from the last tier, in these modes."""
        size = up.shape[1]
        raised = self.inverse @ up.reshape(-1, 2 * size)
        raised = raised.reshape(-1, size)
        return csr_array(raised) if issparse(raised) else raised, down @ self.vectors


def _elements(sectors: Sectors, n: int) -> dict[Charge, tuple[Array, Array]]:
    tier, charges = sectors.tiers[n], sectors.charges[n]
    own = {charge: tier.label == charges.index(charge) for charge in dict.fromkeys(charges)}
    return {charge: (tier.row[x], tier.column[x]) for charge, x in own.items() if x.any()}


def _modes(matrix: Array) -> _Eigenvectors:
    """Component by component, so that what is undamped stays exactly so."""
    size = len(matrix)
    rates, vectors = matrix.diagonal().astype(complex), np.eye(size, dtype=complex)
    inverse, partner = vectors.copy(), np.arange(size)
    for own in Blocks(matrix != 0).states:
        if own.size == 1:
            continue
        block = np.ix_(own, own)
        rates[own], vectors[block], inverse[block] = _diagonalized(matrix[block])
        if not np.iscomplexobj(matrix):  # LAPACK lists each conjugate pair together
            partner[own] = own[np.arange(own.size) + np.sign(rates[own].imag).astype(int)]
    return _Eigenvectors(rates, vectors, inverse, partner)


def _diagonalized(matrix: Array) -> tuple[Array, Array, Array]:
    """At an exceptional point two modes merge. A change in the twelfth digit keeps them apart."""
    nudge = np.abs(matrix).max() * np.sin(np.arange(matrix.size) ** 2).reshape(matrix.shape)
    for size in (0, 1e-12, 1e-10):
        rates, vectors = np.linalg.eig(matrix + size * nudge)
        if np.linalg.cond(vectors) < _WORST_CONDITION:
            break
    return rates, vectors, np.linalg.inv(vectors)


def _hermitian_modes(matrix: Array, transposed: Array) -> _Eigenvectors:
    """On a basis of Hermitian matrices the map is real, so its modes come in adjoint pairs."""
    identity = np.eye(len(matrix))
    basis = (0.5 + 0.5j) * identity + (0.5 - 0.5j) * identity[transposed]
    rates, vectors, inverse, partner = _modes((basis.conj().T @ matrix @ basis).real)
    return _Eigenvectors(rates, basis @ vectors, inverse @ basis.conj().T, partner)


def _block_diagonal(blocks: list[Array]) -> Any:
    starts = np.cumsum([0, *map(len, blocks)])
    found = [(*np.nonzero(block), block) for block in blocks]
    rows, columns = (
        np.concatenate([x[n] + start for x, start in zip(found, starts, strict=False)])
        for n in (0, 1)
    )
    values = np.concatenate([block[i, j] for i, j, block in found])
    matrix = csr_array((values, (rows, columns)), shape=(starts[-1],) * 2)
    return matrix.toarray() if starts[-1] <= _DENSE_SIZE else matrix


class SystemOperators:
    """H, the channels and any jump operators at one instant, as matrices on the tiers.

    For the step between tier n and tier n + 1, with ∓ a minus sign on a tier of even parity:

        up[n]    X ↦ (D·X, ∓X·D), as alternate rows
        down[n]  Y ↦ −i (D†·Y ∓ Y·D†), summed over the families of the last mode

    In the eigenbasis of H the last tier is diagonal. To keep it so under jump operators, it is
    then written in their `damped` modes, whose `bohr` frequencies are complex.
    """

    def __init__(self, sectors: Sectors, operators: BlockOperators, diagonal: bool) -> None:
        self.sectors, self.operators, energies = sectors, operators, operators.energies
        self.bohr = [energies[t.row] - energies[t.column] for t in sectors.tiers]
        self.damped: DampedModes | None = None
        self.dissipators: dict[int, Any] = {}
        if len(operators.jumps):
            plain = range(sectors.depth + (not diagonal))
            self.dissipators = {n: dissipator(sectors, operators, n) for n in plain}
            if diagonal:
                self.damped = DampedModes(sectors, operators)
                self.sectors, self.bohr[-1] = self.damped.sectors, self.damped.bohr
        self._connect(None)

    def top(self, shift: complex, response: Array, kernel: Array | None = None) -> TraceFixed:
        """shift + iL − K: what is left for ρ once the tiers below are eliminated.

        K is `kernel`, plus going up to the first tier, weighing by `response` and coming back.
        At shift 0, solving for its `source` gives the steady state.
        """
        tier = self.sectors.tiers[0]
        matrix = np.diag(shift + 1j * self.bohr[0])
        for part in (kernel, self.dissipators.get(0)):
            if part is not None:
                matrix -= dense(part)
        if response.any():
            matrix -= self.fold(0, response)
        trace = (tier.row == tier.column) & (shift == 0 and not self.sectors.odd)
        return TraceFixed(matrix, trace, self.operators.rate)

    def counted(self, factors: Array | None) -> "SystemOperators":
        """With each right-acting D multiplied, and D† divided, by the factor of its family."""
        if factors is None:
            return self
        frame = copy.copy(self)
        frame._connect(factors)
        return frame

    def _connect(self, factors: Array | None) -> None:
        self.up, self.down = [], []
        for n, product in enumerate(self.sectors.raising):
            values = self.operators.D.ravel()[product.entry]
            from_right = product.target % 2 == 1
            if (n + self.sectors.odd) % 2 == 0:
                values = np.where(from_right, -values, values)
            raised = lowered = values
            if factors is not None:
                factor = np.where(
                    from_right, factors[self.sectors.newest[n][product.target // 2]], 1
                )
                raised, lowered = values * factor, values / factor.conj()
            self.up.append(product.matrix(raised))
            both = product.matrix(-1j * lowered.conj())
            self.down.append(_add_row_pairs(both).T)
        if self.damped:
            self.up[-1], self.down[-1] = self.damped.connect(self.up[-1], self.down[-1])

    def within(self, n: int, x: Array) -> Array | float:
        """What H and the jump operators do to tier n, beyond its `bohr` frequencies."""
        change = self.dissipators[n] @ x if n in self.dissipators else 0.0
        if (hopping := self.operators.hopping) is None:
            return change
        return (
            change
            + self.sandwich(n, -1j * hopping, None, x)
            + self.sandwich(n, None, 1j * hopping, x)
        )

    def sandwich(self, n: int, left: Array | None, right: Array | None, x: Array) -> Array:
        """left·X·right on tier n, for operators with the blocks of H."""
        for operator, product in zip((left, right), self.sectors.within[n], strict=True):
            x = x if operator is None else product.of(operator) @ x
        return x

    def rotate(self, n: int, x: Array, inward: bool) -> Array:
        """Tier n from the device's basis into that of these operators, or back."""
        damped = self.damped if n == self.sectors.depth else None
        if damped and not inward:
            x = damped.vectors @ x
        if (basis := self.operators.basis) is not None:
            outer = basis if inward else basis.conj().T
            x = self.sandwich(n, outer.conj().T, outer, x)
        return damped.inverse @ x if damped and inward else x

    @cached_property
    def flow(self) -> Array:
        """Dotted into Σ_j φ_j, each element's share of the current i σ Tr[D† φ]."""
        tier = self.sectors.tiers[1]
        sign = np.where(tier.label < self.sectors.families // 2, 1j, -1j)
        flow = sign * self.operators.D[tier.label, tier.row, tier.column].conj()
        return flow @ self.damped.vectors if self.damped and self.sectors.depth == 1 else flow

    def elementwise(self, first: Array) -> Array:
        """The first tier as matrix elements, even if it is written in damped modes."""
        return self.damped.vectors @ first if self.damped and self.sectors.depth == 1 else first

    def fold(self, n: int, factors: Array) -> Array:
        """The matrix of going up from tier n, weighing by `factors` (element, side), and back."""
        up, weights = self.up[n], factors.reshape(-1, 1)
        folded = self.down[n] @ _add_row_pairs(
            up.multiply(weights) if issparse(up) else up * weights
        )
        return dense(folded)

    def blocks(self, own: Array, sums: Array) -> Array:
        """U(ω)⁻¹ for each φ_j, with shape (family, node, row, column), padded with the identity.

        `own` (element, node) is its diagonal; `sums` (element, side, node) holds the second tier
        summed over its last mode.
        """
        (slot, width), nodes = self.slots, own.shape[1]
        blocks = (self._direct_paths @ -sums.reshape(-1, nodes)).reshape(-1, width, width, nodes)
        diagonal = np.ones((len(blocks) * width, nodes), dtype=complex)
        diagonal[slot] = own
        index = np.arange(width)
        blocks[:, index, index] += diagonal.reshape(-1, width, nodes)
        if 1 in self.dissipators:
            blocks -= self._dissipator_blocks[..., None]
        return blocks.transpose(0, 3, 1, 2)

    def first_tier_response(self, summed: Array) -> Array:
        """The matrix ρ ↦ Σ_j φ_j, from weighted sums of U(ω) as (family, side, row, column)."""
        slot, width = self.slots
        slot = slot[slot < len(summed) * width]  # the first families alone may be given
        raised = np.zeros((len(summed) * width, 2, self.up[0].shape[1]), dtype=complex)
        raised[slot] = dense(self.up[0][: 2 * slot.size]).reshape(slot.size, 2, -1)
        response = summed @ raised.reshape(len(summed), width, 2, -1).transpose(0, 2, 1, 3)
        return response.sum(axis=1).reshape(len(raised), -1)[slot]

    @cached_property
    def slots(self) -> tuple[Array, int]:
        """The place of each first-tier element in an array (families, width), and that width."""
        family = self.sectors.tiers[1].label
        position = np.arange(family.size) - np.searchsorted(family, family)
        width = int(position.max()) + 1
        return family * width + position, width

    @cached_property
    def _dissipator_blocks(self) -> Array:
        (slot, width), matrix = self.slots, coo_array(self.dissipators[1])
        blocks = np.zeros((self.sectors.families * width, width), dtype=complex)
        blocks[slot[matrix.row], slot[matrix.col] % width] = matrix.data
        return blocks.reshape(-1, width, width)

    @cached_property
    def _direct_paths(self) -> Any:
        """Weights on the second tier ↦ the blocks (family, row, column) of φ_j → φ_jk → φ_j."""
        slot, width = self.slots
        shape = self.sectors.families * width**2
        return _paths(self.down[1].T, self.up[1], slot * width, slot % width, shape)

    @cached_property
    def exchange_paths(self) -> tuple[Any, Any]:
        """Weights on the second tier ↦ the matrix (row, column) of φ_k → φ_jk → φ_j.

        First in full, then for the rows with σ_j = + alone.
        """
        index = np.arange(self.sectors.tiers[1].size)
        up = self.up[1][(2 * self.sectors.swapped[:, None] + [0, 1]).ravel()]
        paths = _paths(self.down[1].T, up, index * index.size, index, index.size**2)
        return paths, paths[: index.size**2 // 2, : up.shape[0] // 2]


def dense(matrix: Any) -> Array:
    return matrix.toarray() if issparse(matrix) else matrix


def _add_row_pairs(matrix: Any) -> Any:
    if not issparse(matrix):
        return matrix[::2] + matrix[1::2]
    matrix = matrix.tocsr()
    shape = (matrix.shape[0] // 2, matrix.shape[1])
    return csr_array((matrix.data, matrix.indices, matrix.indptr[::2]), shape=shape, copy=True)


def _paths(down: Any, up: Any, end_place: Array, start_place: Array, size: int) -> Any:
    """For each row of `up`, every product of an entry in it with one in that element's `down`."""
    down, up = csr_array(down), csr_array(up)
    element = np.repeat(np.arange(up.shape[0]) // 2, np.diff(up.indptr))
    counts = np.diff(down.indptr)[element]
    stops = np.append(0, np.cumsum(counts))
    second = np.arange(stops[-1]) + np.repeat(down.indptr[element] - stops[:-1], counts)
    values = np.repeat(up.data, counts) * down.data[second]
    places = np.repeat(start_place[up.indices], counts) + end_place[down.indices[second]]
    return csc_array((values, places, stops[up.indptr]), shape=(size, up.shape[0]))
