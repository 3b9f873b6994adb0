"""Check a user's QuTiP operators and turn them into arrays."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import qutip
from scipy.sparse import bmat, csr_array
from scipy.sparse.csgraph import connected_components

from dynamics import checks
from dynamics.arrays import Array
from dynamics.device.functions import Coefficient, MatrixFunction
from dynamics.device.hamiltonian import Hamiltonian, fock_annihilators
from dynamics.device.waveforms import BEFORE, Constant, Waveform
from dynamics.errors import InputError
from dynamics.limits import MAX_STATES

_ROUNDING = 1e-11


class QutipHamiltonian(Hamiltonian):
    """Any parity-conserving `Qobj`, `QobjEvo` or list form."""

    def __init__(self, H: Any, coupled: Sequence[Any], orbitals: Mapping[str, Any] | None) -> None:
        evolving = _as_qobjevo(H)
        self.dims = list(evolving.dims[0])
        self._terms = _terms(evolving)
        self.waveforms = [waveform for waveform, _ in self._terms]
        if orbitals is None:
            found = self._default_orbitals([self._operator("A lead", a) for a in coupled])
            named = {str(index): a for index, a in enumerate(found)}
        elif isinstance(orbitals, Mapping) and orbitals:
            named = {
                checks.label("An orbital's name", name): self._operator(f"Orbital {name}", a)
                for name, a in orbitals.items()
            }
        else:
            raise InputError('orbitals must map names to annihilators, as in {"dot": a}.')
        self.orbitals = tuple(named)
        self._annihilators = np.array(list(named.values()))
        _check_anticommutation(self._annihilators, self.orbitals)
        self.matrix(0.0)
        self.pattern([BEFORE, 0.0])

    @property
    def annihilators(self) -> Array:
        return self._annihilators

    @property
    def parity(self) -> Array:
        labels = _parity_labels(self._pattern([0.0]), self._annihilators)
        # States that nothing connects have no relative parity to violate.
        return labels[0] < labels[1]

    def matrix(self, t: float) -> Array:
        matrix = np.sum([waveform(t) * term for waveform, term in self._terms], axis=0)
        if np.abs(matrix - matrix.conj().T).max() > _ROUNDING * np.abs(matrix).max():
            raise InputError(
                f"H is not Hermitian at t = {max(t, 0):g}. Add the conjugate of each hopping term."
            )
        return matrix

    def pattern(self, times: Sequence[float]) -> Array:
        pattern = self._pattern(times)
        if not _conserves_parity(pattern, self._annihilators):
            raise InputError(
                "H does not conserve fermion parity: it has a term with an odd number of "
                "creators and annihilators. Remove that term."
            )
        return pattern

    def one_body(self, t: float) -> Array:
        a, H = self._annihilators, self.matrix(t)
        commutators = a @ H - H @ a
        h = np.einsum("mij,nij->mn", commutators, a.conj()) / (len(H) / 2)
        rest = commutators - np.tensordot(h, a, 1)
        if len(H) != 2 ** len(a) or np.abs(rest).max() > _ROUNDING * np.abs(H).max():
            raise InputError(
                "The method 'exact' is for noninteracting devices, H = Σ h a†a over the named "
                "orbitals, but this H has interactions, pairing or other degrees of freedom. "
                "Use 'heom2' or 'heom3'."
            )
        return h

    def components(self, operator: Any) -> Array:
        components = _expand(self._operator("A lead", operator), self._annihilators)
        if components is None:
            raise InputError(
                "A lead's operator is not a sum of the annihilators in `orbitals`. Add its orbital "
                "there, and pass annihilators, not creators."
            )
        return components

    def _pattern(self, times: Sequence[float]) -> Array:
        pattern = np.zeros((np.prod(self.dims),) * 2, dtype=bool)
        for waveform, term in self._terms:
            sampled = isinstance(waveform, MatrixFunction)
            for matrix in map(waveform, times) if sampled else [term]:
                pattern |= matrix != 0
        return pattern

    def _operator(self, owner: str, operator: Any) -> Array:
        if not isinstance(operator, qutip.Qobj) or operator.dims != [self.dims, self.dims]:
            raise InputError(
                f"{owner} needs a QuTiP annihilator with the dims of H, {[self.dims] * 2}, "
                f"not {getattr(operator, 'dims', operator)!r}."
            )
        return operator.full()

    def _default_orbitals(self, coupled: list[Array]) -> list[Array]:
        """All of `fdestroy(n, i)` if the leads and H are made of them; else the leads' own."""
        if set(self.dims) == {2}:
            standard = fock_annihilators(len(self.dims))
            if all(_expand(a, standard) is not None for a in coupled) and _conserves_parity(
                self._pattern([0.0]), standard
            ):
                return list(standard)
        distinct: list[Array] = []
        for a in coupled:
            if not distinct or _expand(a, np.array(distinct)) is None:
                distinct.append(a)
        return distinct

    def __repr__(self) -> str:
        terms = [(waveform, _elements(term)) for waveform, term in self._terms]
        orbitals = dict(zip(self.orbitals, map(_elements, self._annihilators), strict=True))
        return f"H(dims={self.dims}, terms={terms}, orbitals={orbitals})"


def _elements(matrix: Array) -> dict[tuple[int, ...], complex]:
    return {tuple(i): complex(matrix[tuple(i)]) for i in np.argwhere(matrix).tolist()}


def _as_qobjevo(H: Any) -> Any:
    try:
        evolving = qutip.QobjEvo(H)
    except (TypeError, ValueError, IndexError) as error:
        raise InputError(f"H must be a Qobj, a QobjEvo or QuTiP's list form: {error}") from error
    if not evolving.isoper or evolving.dims[0] != evolving.dims[1]:
        raise InputError(f"H must be a square operator, not of dims {evolving.dims}.")
    if evolving.shape[0] > MAX_STATES:
        raise InputError(
            f"H has {evolving.shape[0]} states, above the limit of {MAX_STATES}. Truncate it."
        )
    return evolving


def _terms(evolving: Any) -> list[tuple[Waveform, Array]]:
    terms: list[tuple[Waveform, Array]] = []
    for term in evolving.to_list():
        if isinstance(term, qutip.Qobj):
            terms.append((Constant(1.0), term.full()))
        elif isinstance(term[0], qutip.Qobj):
            terms.append((Coefficient(term[1]), term[0].full()))
        else:
            return [(MatrixFunction(lambda t: evolving(t).full()), np.ones(()))]
    if not all(np.isfinite(matrix).all() for _, matrix in terms):
        raise InputError("H holds NaN or infinity; check the numbers that it was built from.")
    return terms


def _expand(operator: Array, annihilators: Array) -> Array | None:
    components = np.tensordot(annihilators.conj(), operator, 2) / (len(operator) / 2)
    rest = operator - np.tensordot(components, annihilators, 1)
    return components if np.abs(rest).max() < _ROUNDING else None


def _check_anticommutation(annihilators: Array, names: Sequence[str]) -> None:
    operators = [csr_array(a) for a in annihilators]
    identity = csr_array(np.eye(annihilators.shape[1]))
    for i, a in enumerate(operators):
        for j, b in enumerate(operators[: i + 1]):
            adjoint = b.conj().T
            errors = (a @ b + b @ a, a @ adjoint + adjoint @ a - identity * float(i == j))
            if not all(abs(error).max() < _ROUNDING for error in errors):
                raise InputError(
                    f"The operators of orbitals {names[j]} and {names[i]} do not anticommute as "
                    "fermions must: {a, b} = 0 and {a, b†} = δ. Tensor products of destroy(2) "
                    "commute instead; use qutip.fdestroy(n, i), and put any strengths in gamma."
                )


def _parity_labels(pattern: Array, annihilators: Array) -> Array:
    """Connect (state, parity) pairs: H keeps the parity and an annihilator flips it."""
    keeps, flips = csr_array(pattern), csr_array((np.abs(annihilators) > _ROUNDING).any(axis=0))
    graph = bmat([[keeps, flips], [flips, keeps]])
    return connected_components(graph, directed=False)[1].reshape(2, -1)


def _conserves_parity(pattern: Array, annihilators: Array) -> bool:
    even, odd = _parity_labels(pattern, annihilators)
    return bool((even != odd).all())
