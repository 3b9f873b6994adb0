"""Check a user's QuTiP operators and turn them into arrays."""

import inspect
import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import qutip
from qutip.core.cy.coefficient import InterCoefficient
from scipy.sparse import bmat, csr_array, eye_array, issparse, vstack
from scipy.sparse.csgraph import connected_components

from dynamics import checks
from dynamics.arrays import Array
from dynamics.device.dissipation import Bath, MatrixJumps, described, nonzeros, with_baths
from dynamics.device.hamiltonian import Hamiltonian, fock_annihilators, merged
from dynamics.errors import InputError
from dynamics.waveforms.base import BEFORE, Terms, Waveform
from dynamics.waveforms.from_qutip import as_qobjevo, terms_in
from dynamics.waveforms.functions import MatrixFunction, arguments_for

# Read the `a_ops` of QuTiP's Bloch–Redfield solver, `brmesolve`.
#
# Each entry is a pair of a coupling operator X and a power spectrum S(ω). `brmesolve` takes the
# spectrum in many forms, some of which may also depend on time. Here each form has the same
# meaning,
# and a spectrum that depends on time is refused.

# A compiled coefficient cannot be inspected, so its value at t = 0 is compared with that at these
# times. None of them is a round number, at which a periodic factor could return to its start.
_PROBED_TIMES = np.geomspace(1.1e-6, 1.3e12, 61).tolist()


class _UsesTime(Exception):
    """A spectrum has tried to compute with its argument t."""


class _UnusableTime:
    """Stands in for t in a call of f(t, w), and objects to any arithmetic or comparison."""

    def _object(self, *_: Any, **__: Any) -> Any:
        raise _UsesTime

    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __neg__ = __abs__ = _object
    __truediv__ = __rtruediv__ = __floordiv__ = __mod__ = __pow__ = __rpow__ = _object
    __lt__ = __le__ = __gt__ = __ge__ = __eq__ = __ne__ = _object
    __bool__ = __float__ = __complex__ = __int__ = __array__ = _object


def listed_baths(a_ops: Any) -> Sequence[Any]:
    """Return `a_ops` as a list of pairs (X, spectrum), which is empty if it is None."""
    a_ops = [] if a_ops is None else a_ops
    if isinstance(a_ops, list | tuple) and all(
        isinstance(pair, list | tuple) and len(pair) == 2 for pair in a_ops
    ):
        return a_ops
    raise InputError("a_ops must be a list of pairs, as in [(X, spectrum)].")


def power_spectrum(name: str, spectrum: Any, args: Mapping[str, Any]) -> Callable[[Array], Array]:
    """Return a function that gives S at each frequency of an array.

    `name` is how error messages refer to this bath, and `args` are the device's arguments.
    """
    if isinstance(spectrum, qutip.BosonicEnvironment):
        if spectrum.T is not None and spectrum.T < 0:
            raise InputError(
                f"{name} has the negative temperature {spectrum.T:g}; correct its sign."
            )
        return partial(_checked_rates, name, spectrum.power_spectrum)
    at_one_frequency = _function_of_frequency(name, spectrum, args)
    return partial(_checked_rates, name, partial(_one_by_one, at_one_frequency))


def _function_of_frequency(
    name: str, spectrum: Any, args: Mapping[str, Any]
) -> Callable[[float], Any]:
    """Return S as a function of a single ω, for any form but an environment."""
    if isinstance(spectrum, str):
        if re.search(r"(?<![\w.])t\b", spectrum):
            raise _time_dependence_error(name)
        return partial(_at_time_zero, qutip.coefficient(spectrum, args={**args, "w": 0}))
    if isinstance(spectrum, InterCoefficient):
        return spectrum  # The `tlist` of a tabulated spectrum holds frequencies.
    if isinstance(spectrum, qutip.Coefficient):
        return partial(_at_any_time, spectrum)
    if not callable(spectrum):
        raise InputError(
            f"{name} needs a BosonicEnvironment or a function of ω as its spectrum, not "
            f"{type(spectrum).__name__}. A fermionic bath is a Lead."
        )
    if _takes_time_first(spectrum):
        return partial(_without_time, spectrum, args)
    return spectrum


def _takes_time_first(function: Callable[..., Any]) -> bool:
    """Tell whether a function has QuTiP's form f(t, w) or f(t, args), and is not f(ω)."""
    if isinstance(function, Waveform):
        return False  # Its argument is called t, but a table of S(ω) is all that can be meant.
    try:
        names = list(inspect.signature(function).parameters)
    except (TypeError, ValueError):  # Compiled functions do not tell their arguments.
        return False
    return names[:1] == ["t"] or "w" in names[1:] or names[1:] == ["args"]


def _without_time(function: Callable[..., Any], args: Mapping[str, Any], omega: float) -> Any:
    return function(_UnusableTime(), **arguments_for(function, {**args, "w": omega}))


def _at_time_zero(coefficient: Any, omega: float) -> Any:
    return coefficient(0.0, w=omega)


def _at_any_time(coefficient: Any, omega: float) -> Any:
    """Return a coefficient's value at the frequency `omega`, which must not depend on time."""
    at_frequency = coefficient.replace_arguments(w=omega)
    rate = at_frequency(0.0)
    if np.isfinite(rate) and any(at_frequency(t) != rate for t in _PROBED_TIMES):
        raise _UsesTime
    return rate


def _time_dependence_error(name: str) -> InputError:
    return InputError(
        f"The spectrum of {name} depends on the time t, but may depend only on the frequency w. "
        "To switch a bath in time, give its operator a coefficient, as in "
        "([X, f], spectrum); the rates then go as f(t)²."
    )


def _one_by_one(function: Callable[[float], Any], omega: Array) -> list[Any]:
    return [function(w) for w in omega.tolist()]


def _checked_rates(name: str, spectrum: Callable[[Array], Any], omega: Array) -> Array:
    """Return the `spectrum` at each of `omega` as real numbers, asking once for each frequency."""
    distinct, places = np.unique(omega, return_inverse=True)
    try:
        with np.errstate(over="ignore"):
            rates = np.real_if_close(spectrum(distinct)).astype(float, casting="same_kind")
        return rates.reshape(distinct.shape)[places]
    except _UsesTime:
        raise _time_dependence_error(name) from None
    except (ArithmeticError, TypeError, ValueError) as error:
        raise InputError(
            f"The spectrum of {name} must give one real number at each ω, 0 included: {error}"
        ) from error


_ROUNDING = 1e-11
_DENSE_STATES = 64  # up to here, dense products are the faster


class QutipHamiltonian(Hamiltonian):
    """Any parity-conserving `Qobj`, `QobjEvo` or list form, with its `jumps`."""

    def __init__(
        self,
        H: Any,
        coupled: Sequence[Any],
        orbitals: Mapping[str, Any] | None,
        c_ops: Any,
        args: Mapping[str, Any],
        a_ops: Any,
    ) -> None:
        evolving = as_qobjevo("H", H, args)
        self.dims = list(evolving.dims[0])
        self._terms = terms_in("H", evolving)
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
        self._sparse = [_sparse(a) for a in self._annihilators]
        self._flips = sum(abs(a) > _ROUNDING for a in self._sparse)
        _check_anticommutation(self._sparse, self.orbitals)
        self.matrix(0.0)
        self.pattern([BEFORE, 0.0])
        self._links = self._pattern([0.0])
        operators = [self._jump(f"c_ops[{i}]", x, args) for i, x in enumerate(_listed(c_ops))]
        baths = [self._bath(f"a_ops[{i}]", x, args) for i, x in enumerate(listed_baths(a_ops))]
        self.jumps = with_baths(MatrixJumps(operators, evolving.shape[0]), baths, self)
        self.jumps.matrices(0.0)  # a bad spectrum is refused now

    @property
    def annihilators(self) -> Array:
        return self._annihilators

    @property
    def parity(self) -> Array:
        labels = _parity_labels(self._links, self._flips)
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
        if not _conserves_parity(pattern, self._flips):
            raise InputError(
                "H does not conserve fermion parity: it has a term with an odd number of "
                "creators and annihilators. Remove that term."
            )
        return pattern

    def driven_terms(self) -> list[tuple[Waveform, Array]] | None:
        if any(isinstance(waveform, MatrixFunction) for waveform in self.waveforms):
            return None
        return merged(self._terms, np.zeros_like(self._terms[0][1]))

    def is_noninteracting(self, t: float | None = None) -> bool:
        return self._is_bilinear(t, pairing=False)

    def is_quadratic(self, t: float | None = None) -> bool:
        return self._is_bilinear(t, pairing=True)

    def one_body(self, t: float) -> Array:
        if (h := self._bilinear(self.matrix(t), pairing=False)) is None:
            raise InputError(
                "The method 'exact' is for noninteracting devices, H = Σ h a†a over the named "
                "orbitals, but this H has interactions, pairing or other degrees of freedom. "
                "Use 'converged'."
            )
        return h

    def _is_bilinear(self, t: float | None, pairing: bool) -> bool:
        if t is not None:
            return self._bilinear(self.matrix(t), pairing) is not None
        terms = self.driven_terms()  # a matrix function could do anything between two samples
        return terms is not None and all(self._bilinear(x, pairing) is not None for _, x in terms)

    def _bilinear(self, H: Array, pairing: bool) -> Array | None:
        """Any h with [a_μ, H] = Σ h_μν a_ν, where `pairing` admits the creators too."""
        if self._annihilators.shape[1] != 2 ** len(self.orbitals):
            return None
        a, noise, states = list(self._annihilators), _ROUNDING * np.abs(H).max(), len(H)
        if states > _DENSE_STATES:
            H, a = _sparse(H), self._sparse
        commutators = _rows([x @ H - H @ x for x in a])
        basis = _rows([*a, *(x.conj().T for x in a if pairing)])
        h = commutators @ basis.conj().T / (states / 2)
        if abs(commutators - h @ basis).max() > noise:
            return None
        return h.toarray() if issparse(h) else h

    def _jump(self, name: str, operator: Any, args: Mapping[str, Any]) -> Terms:
        evolving = as_qobjevo(name, operator, args)
        if evolving.dims != [self.dims] * 2:
            raise InputError(f"{name} needs the dims of H, {[self.dims] * 2}, not {evolving.dims}.")
        terms = terms_in(name, evolving)
        if isinstance(terms[0][0], MatrixFunction):
            raise InputError(
                f"{name} is a function that returns an operator, so its parity cannot be checked "
                "at all times. Give it as [operator, coefficient], or as a list of such terms."
            )
        for _, matrix in terms:
            self._links = self._links | (matrix != 0)
            if not _conserves_parity(self._links, self._flips) or self._is_fermion(matrix):
                raise InputError(
                    f"{name} changes the fermion parity: it adds or removes one electron, and a "
                    "Lindblad term would do that with the wrong signs. Use a Lead for it. If it "
                    "acts on a spin or a qubit, name the electrons' operators in `orbitals`."
                )
        return terms

    def _bath(self, name: str, pair: Any, args: Mapping[str, Any]) -> Bath:
        operator, spectrum = pair
        coupling = MatrixJumps([self._jump(name, operator, args)], int(np.prod(self.dims)))
        return Bath(name, coupling, power_spectrum(name, spectrum, args))

    def _is_fermion(self, matrix: Array) -> bool:
        """Whether this is the operator of an orbital that has not been named."""
        if matrix.diagonal().any() or not matrix.any():
            return False
        L, noise = _sparse(matrix), _ROUNDING * np.abs(matrix).max()
        return all(abs(L @ x + x @ L).max() < noise for a in self._sparse for x in (a, a.conj().T))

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
                self._pattern([0.0]), _sparse(standard.sum(axis=0) != 0)
            ):
                return list(standard)
        if not coupled:
            raise InputError('With no leads, name the annihilators in orbitals, as in {"dot": a}.')
        distinct: list[Array] = []
        for a in coupled:
            if not distinct or _expand(a, np.array(distinct)) is None:
                distinct.append(a)
        return distinct

    def __repr__(self) -> str:
        orbitals = dict(zip(self.orbitals, map(nonzeros, self._annihilators), strict=True))
        return f"H(dims={self.dims}, terms={described(self._terms)}, orbitals={orbitals})"


def _listed(c_ops: Any) -> Sequence[Any]:
    if c_ops is None:
        return []
    if not isinstance(c_ops, list | tuple):
        return [c_ops]
    one_term = len(c_ops) == 2 and isinstance(c_ops[1], Waveform | qutip.Coefficient | str)
    return [list(c_ops)] if one_term else c_ops


def _sparse(matrix: Array) -> Any:
    """Several times faster than `csr_array(matrix)`."""
    places = np.flatnonzero(matrix != 0)
    return csr_array((matrix.ravel()[places], np.divmod(places, len(matrix))), shape=matrix.shape)


def _rows(matrices: Sequence[Any]) -> Any:
    """Each matrix, dense or sparse, flattened into a row."""
    rows = [matrix.reshape(1, -1) for matrix in matrices]
    return vstack(rows, format="csr") if issparse(rows[0]) else np.vstack(rows)


def _expand(operator: Array, annihilators: Array) -> Array | None:
    rows, columns = np.nonzero(operator)
    components = (
        annihilators[:, rows, columns].conj() @ operator[rows, columns] / (len(operator) / 2)
    )
    rest = operator - sum(components[i] * annihilators[i] for i in np.flatnonzero(components))
    return components if np.abs(rest).max() < _ROUNDING else None


def _check_anticommutation(operators: Sequence[Any], names: Sequence[str]) -> None:
    identity = eye_array(operators[0].shape[0], format="csr")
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


def _parity_labels(pattern: Array, flips: Any) -> Array:
    """Connect (state, parity) pairs: H keeps the parity and an annihilator flips it."""
    keeps = _sparse(pattern)
    graph = bmat([[keeps, flips], [flips, keeps]])
    return connected_components(graph, directed=False)[1].reshape(2, -1)


def _conserves_parity(pattern: Array, flips: Any) -> bool:
    even, odd = _parity_labels(pattern, flips)
    return bool((even != odd).all())
