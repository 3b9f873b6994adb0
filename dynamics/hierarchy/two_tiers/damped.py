"""Jump operators on the first two tiers, and the modes that keep the last one diagonal."""

import copy
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array, issparse

from dynamics.arrays import Array
from dynamics.hierarchy.blocks import Blocks
from dynamics.hierarchy.eigenbasis import BlockOperators
from dynamics.hierarchy.symmetry import Charge
from dynamics.hierarchy.two_tiers.sectors import Sectors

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
