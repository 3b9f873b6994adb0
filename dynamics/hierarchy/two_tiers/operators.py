"""The system's operators as matrices that act on the tiers ρ, φ_j and φ_jk.

Nothing here depends on a frequency grid or on a chemical potential. The equations are those of the
paper, Jin et al., J. Chem. Phys. 140, 244111 (2014). Two maps connect tier n and tier n + 1 in its
Eqs. (D6a–c):

    up[n]      X ↦ (D·X, ∓X·D)           from tier n to tier n + 1
    down[n]    Y ↦ −i Σ (D†·Y ∓ Y·D†)    from tier n + 1 to tier n

D is d† or d, the operator of the *family* (a channel d and a sign σ) of the last mode of tier
n + 1, and the sum runs over those families. The sign ∓ is a minus if tier n has even parity, as ρ
has. The two products in `up` are called its *sides*. Weighted with a mode's factors l and r and
added, they give the superoperator C∓ of Eq. (D5).

The matrices act on the stored *elements* of a tier, which `sectors.py` lists. A set of them at one
instant, in one basis, is called a *frame*.
"""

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

# Up to this many rows a block-diagonal matrix is stored dense, which trades products with zeros
# against the overhead of a sparse product.
_MOST_DENSE_ROWS = 150
# Eigenvectors with a larger condition number lose too many digits to serve as a basis. The matrix
# is then perturbed by the next of these relative amounts, at the price of an error of that size.
_WORST_CONDITION = 1e7
_PERTURBATIONS = (0, 1e-12, 1e-10)


class SystemOperators:
    """A frame: H, the channels and any jump operators at one instant, as matrices on the tiers.

    With `diagonal`, the `operators` are in the eigenbasis of H, where −iL = −i[H, ·] is diagonal.
    Jump operators would spoil that, so the last tier is then written in the eigenbasis of −iL plus
    their dissipator.

    Attributes:
        bohr: For each tier, the Bohr frequency E_row − E_column of each element. In the damped
            basis they are complex, and minus their imaginary part is a rate of decay.
        damped: That basis of the last tier, or None if it is not needed.
        dissipators: The matrix of the Lindblad term by tier, except for a tier in the damped basis.
        up: For each tier n but the last, the matrix of X ↦ (D·X, ∓X·D). Element e of tier n + 1
            has the rows 2e and 2e + 1, one for each side.
        down: Likewise the matrix of Y ↦ −i Σ (D†·Y ∓ Y·D†), from tier n + 1 to tier n.
    """

    def __init__(self, sectors: Sectors, operators: BlockOperators, diagonal: bool) -> None:
        self.sectors = sectors
        self.operators = operators
        energies = operators.energies
        self.bohr = [energies[tier.row] - energies[tier.column] for tier in sectors.tiers]
        self.damped: _DampedBasis | None = None
        self.dissipators: dict[int, Any] = {}
        if len(operators.jumps):
            plain_tiers = range(sectors.depth if diagonal else sectors.depth + 1)
            self.dissipators = {n: _dissipator(sectors, operators, n) for n in plain_tiers}
            if diagonal:
                self.damped = _DampedBasis(sectors, operators)
                self.sectors = self.damped.sectors
                self.bohr[-1] = self.damped.bohr
        self._connect_tiers(None)

    def top(self, shift: complex, response: Array, kernel: Array | None = None) -> TraceFixed:
        """Factor shift + iL − K, the matrix that is left for ρ once the other tiers are eliminated.

        K is the sum of the dissipator, of `fold(0, response)` and of the matrix `kernel`. At shift
        0, solving for the `source` of the result gives the steady state. If tier 0 has odd parity
        and the shift is −iω, the inverse is U(ω) of Eq. (13), and −K is Σ(ω) of Eq. (14).
        """
        tier = self.sectors.tiers[0]
        matrix = np.diag(shift + 1j * self.bohr[0])
        for part in (kernel, self.dissipators.get(0)):
            if part is not None:
                matrix -= dense(part)
        if response.any():
            matrix -= self.fold(0, response)
        is_singular = shift == 0 and not self.sectors.odd  # because Tr ρ is conserved
        trace = (tier.row == tier.column) & is_singular
        return TraceFixed(matrix, trace, self.operators.rate)

    def counted(self, factors: Array | None) -> "SystemOperators":
        """Return this frame with counting fields, given as one of the `factors` for each family.

        Each D that acts from the right is multiplied by its factor, and each such D† divided by it.
        """
        if factors is None:
            return self
        frame = copy.copy(self)
        frame._connect_tiers(factors)
        return frame

    def _connect_tiers(self, counting: Array | None) -> None:
        """Build `up` and `down`, with the `counting` factors of `counted` if there are any."""
        self.up = []
        self.down = []
        for n, product in enumerate(self.sectors.raising):
            values = self.operators.D.ravel()[product.entry]
            from_right = product.target % 2 == 1
            has_even_parity = (n % 2 == 1) if self.sectors.odd else (n % 2 == 0)
            if has_even_parity:
                values = np.where(from_right, -values, values)
            up_values = down_values = values
            if counting is not None:
                family = self.sectors.newest[n][product.target // 2]
                factor = np.where(from_right, counting[family], 1)
                up_values = values * factor
                down_values = values / factor.conj()
            self.up.append(product.matrix(up_values))
            # A product with D† is the adjoint map of that with D, so it has the same pattern.
            down_by_side = product.matrix(-1j * down_values.conj())
            self.down.append(_add_row_pairs(down_by_side).T)
        if self.damped:
            self.up[-1], self.down[-1] = self.damped.transformed(self.up[-1], self.down[-1])

    def within(self, n: int, x: Array) -> Array | float:
        """Return what hopping and jump operators add to the derivative of the values x of tier n.

        That is all of −iL and of the dissipator that the `bohr` frequencies do not hold.
        """
        change = self.dissipators[n] @ x if n in self.dissipators else 0.0
        if (hopping := self.operators.hopping) is None:
            return change
        return (
            change
            + self._sandwich(n, -1j * hopping, None, x)
            + self._sandwich(n, None, 1j * hopping, x)
        )

    def rotate(self, n: int, x: Array, inward: bool) -> Array:
        """Take the values x of tier n from the device's basis `inward` to the frame's, or back."""
        damped = self.damped if n == self.sectors.depth else None
        if damped and not inward:
            x = damped.vectors @ x
        if (basis := self.operators.basis) is not None:
            unitary = basis if inward else basis.conj().T
            x = self._sandwich(n, unitary.conj().T, unitary, x)
        return damped.inverse @ x if damped and inward else x

    def _sandwich(self, n: int, left: Array | None, right: Array | None, x: Array) -> Array:
        """Return left·X·right on tier n, for operators with the blocks of H. None stands for 1."""
        for operator, product in zip((left, right), self.sectors.within[n], strict=True):
            if operator is not None:
                x = product.of(operator) @ x
        return x

    @cached_property
    def flow(self) -> Array:
        """The weight of each element of Σ_j φ_j in the current i σ Tr[D† φ]."""
        tier = self.sectors.tiers[1]
        i_sigma = np.where(tier.label < self.sectors.families // 2, 1j, -1j)
        flow = i_sigma * self.operators.D[tier.label, tier.row, tier.column].conj()
        return flow @ self.damped.vectors if self.damped and self.sectors.depth == 1 else flow

    def elementwise(self, first: Array) -> Array:
        """Return the `first` tier as matrix elements, even if it is written in the damped basis."""
        return self.damped.vectors @ first if self.damped and self.sectors.depth == 1 else first

    def fold(self, n: int, factors: Array) -> Array:
        """Return the dense matrix of the round trip from tier n to tier n + 1 and back.

        On tier n + 1 it is weighted by `factors`, of shape (element, side).
        """
        up = self.up[n]
        weights = factors.reshape(-1, 1)
        weighted = up.multiply(weights) if issparse(up) else up * weights
        return dense(self.down[n] @ _add_row_pairs(weighted))

    def blocks(self, diagonal: Array, sums: Array) -> Array:
        """Return U(ω)⁻¹ = i(L − ω) + Σ(ω), from Eq. (13), as a small matrix for each φ_j.

        Args:
            diagonal: The part i(L − ω), which is shift + iL + γ_j, as (element of tier 1, node).
            sums: The response of φ_jk to each side of φ_j, summed over the nodes of k, as (element
                of tier 2, side, node of j). It gives the self-energy Σ(ω) of Eq. (14).

        Returns:
            An array (family, node, row, column), in the layout of `slots`. A family with fewer
            elements than the widest is padded with the identity.
        """
        slot, width = self.slots
        nodes = diagonal.shape[1]
        blocks = (self._direct_paths @ -sums.reshape(-1, nodes)).reshape(-1, width, width, nodes)
        padded = np.ones((len(blocks) * width, nodes), dtype=complex)
        padded[slot] = diagonal
        index = np.arange(width)
        blocks[:, index, index] += padded.reshape(-1, width, nodes)
        if 1 in self.dissipators:
            blocks -= self._dissipator_blocks[..., None]
        return blocks.transpose(0, 3, 1, 2)

    def first_tier_response(self, summed: Array) -> Array:
        """Return the matrix ρ ↦ Σ_j φ_j. At s = 0 this is the integral in Eq. (16).

        `summed` (family, side, row, column) is the sum over the nodes of −i(l, r)·U(ω). It may hold
        only the first families, and the result then has only their rows.
        """
        slot, width = self.slots
        families = len(summed)
        slot = slot[slot < families * width]
        sides = np.zeros((families * width, 2, self.up[0].shape[1]), dtype=complex)
        sides[slot] = dense(self.up[0][: 2 * slot.size]).reshape(slot.size, 2, -1)
        response = summed @ sides.reshape(families, width, 2, -1).transpose(0, 2, 1, 3)
        return response.sum(axis=1).reshape(len(sides), -1)[slot]

    @cached_property
    def slots(self) -> tuple[Array, int]:
        """The flat position of each first-tier element in an array (family, width), and the width.

        The width is the most elements that any family has. Padding all families to it lets NumPy
        treat their blocks as one stack.
        """
        family = self.sectors.tiers[1].label
        position = np.arange(family.size) - np.searchsorted(family, family)
        width = int(position.max()) + 1
        return family * width + position, width

    @cached_property
    def _dissipator_blocks(self) -> Array:
        """The dissipator on the first tier, as (family, row, column) in the layout of `slots`."""
        slot, width = self.slots
        matrix = coo_array(self.dissipators[1])
        blocks = np.zeros((self.sectors.families * width, width), dtype=complex)
        blocks[slot[matrix.row], slot[matrix.col] % width] = matrix.data
        return blocks.reshape(-1, width, width)

    @cached_property
    def _direct_paths(self) -> Any:
        """The sparse map from weights on the second tier to the round trip φ_j → φ_jk → φ_j.

        It takes flattened (element, side), and gives flattened blocks (family, row, column).
        """
        slot, width = self.slots
        size = self.sectors.families * width**2
        return _paths(self.down[1].T, self.up[1], slot * width, slot % width, size)

    @cached_property
    def exchange_paths(self) -> tuple[Any, Any]:
        """Two sparse maps from weights on the second tier to the exchange path φ_k → φ_jk → φ_j.

        Each takes flattened (element, side), and gives a flattened matrix between the elements of
        the first tier. The first map is complete. The second has only the half with σ_j = +.
        """
        index = np.arange(self.sectors.tiers[1].size)
        swapped_rows = (2 * self.sectors.swapped[:, None] + [0, 1]).ravel()
        up = self.up[1][swapped_rows]
        paths = _paths(self.down[1].T, up, index * index.size, index, index.size**2)
        return paths, paths[: index.size**2 // 2, : up.shape[0] // 2]


def dense(matrix: Any) -> Array:
    """Return a dense or sparse matrix as a dense one."""
    return matrix.toarray() if issparse(matrix) else matrix


def _add_row_pairs(matrix: Any) -> Any:
    """Return the matrix whose row e is the sum of the rows 2e and 2e + 1, the two sides of e."""
    if not issparse(matrix):
        return matrix[::2] + matrix[1::2]
    matrix = matrix.tocsr()
    shape = (matrix.shape[0] // 2, matrix.shape[1])
    return csr_array((matrix.data, matrix.indices, matrix.indptr[::2]), shape=shape, copy=True)


def _paths(down: Any, up: Any, end_place: Array, start_place: Array, size: int) -> Any:
    """Return the sparse map from weights on the rows of `up` to the round trip that they weigh.

    A path leads from a first-tier element a through a side s of a second-tier element e to a
    first-tier element b. Its value is up[2e + s, a]·down[e, b], so `down` comes transposed. It goes
    into the column 2e + s and the row start_place[a] + end_place[b], of `size` rows in all.
    """
    down = csr_array(down)
    up = csr_array(up)
    # Each nonzero of `up` starts one path for each nonzero in its element's row of `down`.
    element = np.repeat(np.arange(up.shape[0]) // 2, np.diff(up.indptr))
    counts = np.diff(down.indptr)[element]
    first_path = np.append(0, np.cumsum(counts))
    in_down = np.arange(first_path[-1]) + np.repeat(down.indptr[element] - first_path[:-1], counts)
    values = np.repeat(up.data, counts) * down.data[in_down]
    places = np.repeat(start_place[up.indices], counts) + end_place[down.indices[in_down]]
    return csc_array((values, places, first_path[up.indptr]), shape=(size, up.shape[0]))


def _dissipator(sectors: Sectors, operators: BlockOperators, n: int) -> Any:
    """Return the matrix of the Lindblad term on tier n."""
    blocks = {
        charge: operators.dissipator(rows, columns)
        for charge, (rows, columns) in _elements_by_charge(sectors, n).items()
    }
    return _block_diagonal([blocks[charge] for charge in sectors.charges[n] if charge in blocks])


class _DampedBasis:
    """The eigenbasis of −iL plus the dissipator on the last tier. It is the same for all nodes.

    Attributes:
        bohr: i times each eigenvalue, which takes the place of a Bohr frequency.
        vectors: The matrix from this basis to matrix elements.
        inverse: The matrix from matrix elements to this basis.
        sectors: The same sectors, except that on the last tier `mirrored` pairs each eigenvector
            with its adjoint.
    """

    def __init__(self, sectors: Sectors, operators: BlockOperators) -> None:
        by_charge: dict[Charge, _Eigensystem] = {}
        for charge, (rows, columns) in _elements_by_charge(sectors, sectors.depth).items():
            opposite = tuple(-count for count in charge)
            transposed = np.lexsort((rows, columns))
            if opposite in by_charge and not sectors.odd:
                # The eigenvectors are the adjoints of those of the opposite charge.
                rates, vectors, inverse, partner = by_charge[opposite]
                order = np.argsort(transposed)
                by_charge[charge] = _Eigensystem(
                    rates.conj(), vectors[order].conj(), inverse[:, order].conj(), partner
                )
                continue
            matrix = operators.dissipator(rows, columns)
            matrix -= 1j * np.diag(operators.energies[rows] - operators.energies[columns])
            if opposite == charge and not sectors.odd:
                by_charge[charge] = _eigensystem_in_adjoint_pairs(matrix, transposed)
            else:
                by_charge[charge] = _eigensystem(matrix)
        by_label = [by_charge[charge] for charge in sectors.charges[-1] if charge in by_charge]
        self.bohr = 1j * np.concatenate([system.rates for system in by_label])
        self.vectors = _block_diagonal([system.vectors for system in by_label])
        self.inverse = _block_diagonal([system.inverse for system in by_label])
        self.sectors = sectors
        if not sectors.odd:
            label = sectors.tiers[-1].label
            start_of_opposite = np.searchsorted(label, label[sectors.mirrored[-1]])
            partners = start_of_opposite + np.concatenate([system.partner for system in by_label])
            self.sectors = copy.copy(sectors)
            self.sectors.mirrored = [*sectors.mirrored[:-1], partners]

    def transformed(self, up: Any, down: Any) -> tuple[Any, Any]:
        """Return the maps to and from the last tier, with that tier written in this basis."""
        size = up.shape[1]
        up = self.inverse @ up.reshape(-1, 2 * size)
        up = up.reshape(-1, size)
        return csr_array(up) if issparse(up) else up, down @ self.vectors


class _Eigensystem(NamedTuple):
    """A matrix, decomposed as vectors·diag(rates)·inverse."""

    rates: Array
    vectors: Array
    inverse: Array
    partner: Array  # the number of each eigenvector's adjoint, among those of the opposite charge


def _elements_by_charge(sectors: Sectors, n: int) -> dict[Charge, tuple[Array, Array]]:
    """Return the rows and columns that tier n stores at each charge that has any."""
    tier = sectors.tiers[n]
    charges = sectors.charges[n]
    elements = {}
    for charge in dict.fromkeys(charges):
        # All labels of one charge have the same elements, so the first stands for them.
        has_label = tier.label == charges.index(charge)
        if has_label.any():
            elements[charge] = (tier.row[has_label], tier.column[has_label])
    return elements


def _eigensystem(matrix: Array) -> _Eigensystem:
    """Diagonalize each connected component by itself, so that what is undamped stays exactly so."""
    size = len(matrix)
    rates = matrix.diagonal().astype(complex)
    vectors = np.eye(size, dtype=complex)
    inverse = vectors.copy()
    partner = np.arange(size)
    for component in Blocks(matrix != 0).states:
        if component.size == 1:
            continue
        block = np.ix_(component, component)
        rates[component], vectors[block], inverse[block] = _diagonalized(matrix[block])
        if not np.iscomplexobj(matrix):
            # LAPACK lists each conjugate pair together, with the positive imaginary part first.
            to_partner = np.sign(rates[component].imag).astype(int)
            partner[component] = component[np.arange(component.size) + to_partner]
    return _Eigensystem(rates, vectors, inverse, partner)


def _diagonalized(matrix: Array) -> tuple[Array, Array, Array]:
    """Return the eigenvalues, the eigenvectors as columns, and the inverse of those.

    At an exceptional point two eigenvectors merge. A fixed, irregular change of the matrix in about
    its twelfth digit then keeps them apart.
    """
    nudge = np.abs(matrix).max() * np.sin(np.arange(matrix.size) ** 2).reshape(matrix.shape)
    for amount in _PERTURBATIONS:
        rates, vectors = np.linalg.eig(matrix + amount * nudge)
        if np.linalg.cond(vectors) < _WORST_CONDITION:
            break
    return rates, vectors, np.linalg.inv(vectors)


def _eigensystem_in_adjoint_pairs(matrix: Array, transposed: Array) -> _Eigensystem:
    """Diagonalize a map that preserves Hermiticity, so that each eigenvector's adjoint is one too.

    On a basis of Hermitian matrices the map is real, and so has conjugate pairs of eigenvectors.
    `transposed` holds the position of each element's transpose.
    """
    identity = np.eye(len(matrix))
    basis = (0.5 + 0.5j) * identity + (0.5 - 0.5j) * identity[transposed]
    rates, vectors, inverse, partner = _eigensystem((basis.conj().T @ matrix @ basis).real)
    return _Eigensystem(rates, basis @ vectors, inverse @ basis.conj().T, partner)


def _block_diagonal(blocks: list[Array]) -> Any:
    """Return the matrix with these square `blocks` on its diagonal. It is dense if it is small."""
    parts = []
    size = 0
    for block in blocks:
        rows, columns = np.nonzero(block)
        parts.append((size + rows, size + columns, block[rows, columns]))
        size += len(block)
    rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
    matrix = csr_array((values, (rows, columns)), shape=(size, size))
    return matrix.toarray() if size <= _MOST_DENSE_ROWS else matrix
