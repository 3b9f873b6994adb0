"""Check a user's QuTiP operators, and turn them into arrays and waveforms.

`QutipHamiltonian` reads H, the orbitals, the jump operators `c_ops` and the baths `a_ops`. The
space may hold more than the orbitals, such as a vibration or a qubit, in any basis. So the fermion
parity of a basis state is inferred, by asking for labels that H and the jump operators keep and
that every annihilator flips. If there are no such labels, the input breaks parity and is refused.

The last part of the file reads `a_ops` as QuTiP's Bloch–Redfield solver `brmesolve` takes them.
Each entry is a pair of a coupling operator X and a power spectrum S(ω). `brmesolve` takes the
spectrum in many forms, some of which may also depend on time. Here each form has the same meaning,
and a spectrum that depends on time is refused.
"""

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
from dynamics.device.dissipation import (
    Bath,
    MatrixJumps,
    nonzero_elements,
    printable_terms,
    with_baths,
)
from dynamics.device.hamiltonian import Hamiltonian, fock_annihilators, merged
from dynamics.errors import InputError
from dynamics.waveforms.base import BEFORE, Terms, Waveform
from dynamics.waveforms.from_qutip import as_qobjevo, terms_in
from dynamics.waveforms.functions import MatrixFunction, arguments_for

# An identity between operators may fail by this fraction of their largest element. A lower bound
# would notice smaller mistakes, but refuse operators that only carry rounding.
_ROUNDING = 1e-11
# Up to so many states, dense matrix products are faster than sparse ones.
_DENSE_STATES = 64
# A compiled spectrum cannot be inspected, so its value at t = 0 is compared with that at these
# times. None of them is a round number, at which a periodic factor could return to its start.
_PROBED_TIMES = np.geomspace(1.1e-6, 1.3e12, 61).tolist()


class QutipHamiltonian(Hamiltonian):
    """A parity-conserving Hamiltonian that is given as a `Qobj`, a `QobjEvo` or in list form.

    The arguments are those of `Device`, with the operators of all leads in `lead_operators`. The
    jump operators and baths are read here too, into `jumps`, since they bear on the parity.
    """

    def __init__(
        self,
        H: Any,
        lead_operators: Sequence[Any],
        orbitals: Mapping[str, Any] | None,
        c_ops: Any,
        args: Mapping[str, Any],
        a_ops: Any,
    ) -> None:
        qobjevo = as_qobjevo("H", H, args)
        self.dims = list(qobjevo.dims[0])
        self._terms = terms_in("H", qobjevo)
        self.waveforms = [waveform for waveform, _ in self._terms]

        named = self._read_orbitals(orbitals, lead_operators)
        self.orbitals = tuple(named)
        self._annihilators = np.array(list(named.values()))
        self._sparse_annihilators = [_sparse(a) for a in self._annihilators]
        # This marks the pairs of states that an annihilator connects, whose parities must differ.
        self._flips_parity = sum(abs(a) > _ROUNDING for a in self._sparse_annihilators)
        _check_anticommutation(self._sparse_annihilators, self.orbitals)

        self.matrix(0.0)  # This refuses an H that is not Hermitian,
        self.pattern([BEFORE, 0.0])  # and this one that breaks parity.
        # This marks the pairs whose parities must agree. Each jump operator adds its own.
        self._keeps_parity = self._unchecked_pattern([0.0])

        operators = [
            self._read_jump(f"c_ops[{index}]", operator, args)
            for index, operator in enumerate(_listed_jumps(c_ops))
        ]
        baths = [
            self._read_bath(f"a_ops[{index}]", pair, args)
            for index, pair in enumerate(_listed_baths(a_ops))
        ]
        self.jumps = with_baths(MatrixJumps(operators, qobjevo.shape[0]), baths, self)
        self.jumps.matrices(0.0)  # This refuses a bad spectrum before any run.

    @property
    def annihilators(self) -> Array:
        return self._annihilators

    @property
    def parity(self) -> Array:
        if_even, if_odd = _parity_components(self._keeps_parity, self._flips_parity)
        # The two numbers change places from one parity to the other. Between states that nothing
        # connects, the choice is arbitrary: they have no relative parity to violate.
        return if_even < if_odd

    def matrix(self, t: float) -> Array:
        matrix = np.sum([waveform(t) * term for waveform, term in self._terms], axis=0)
        if np.abs(matrix - matrix.conj().T).max() > _ROUNDING * np.abs(matrix).max():
            raise InputError(
                f"H is not Hermitian at t = {max(t, 0):g}. Add the conjugate of each hopping term."
            )
        return matrix

    def pattern(self, times: Sequence[float]) -> Array:
        pattern = self._unchecked_pattern(times)
        if not _conserves_parity(pattern, self._flips_parity):
            raise InputError(
                "H does not conserve fermion parity: it has a term with an odd number of "
                "creators and annihilators. Remove that term."
            )
        return pattern

    def driven_terms(self) -> Terms | None:
        if any(isinstance(waveform, MatrixFunction) for waveform in self.waveforms):
            return None
        return merged(self._terms, np.zeros_like(self._terms[0][1]))

    def is_noninteracting(self, t: float | None = None) -> bool:
        return self._is_bilinear(t, pairing=False)

    def is_quadratic(self, t: float | None = None) -> bool:
        return self._is_bilinear(t, pairing=True)

    def one_body(self, t: float) -> Array:
        h = self._bilinear_coefficients(self.matrix(t), pairing=False)
        if h is None:
            raise InputError(
                "The method 'exact' is for noninteracting devices, H = Σ h a†a over the named "
                "orbitals, but this H has interactions, pairing or other degrees of freedom. "
                "Use 'converged'."
            )
        return h

    def components(self, operator: Any) -> Array:
        components = _expand(self._read_annihilator("A lead", operator), self._annihilators)
        if components is None:
            raise InputError(
                "A lead's operator is not a sum of the annihilators in `orbitals`. Add its orbital "
                "there, and pass annihilators, not creators."
            )
        return components

    def _unchecked_pattern(self, times: Sequence[float]) -> Array:
        """Return what `pattern` does, without checking that it conserves parity."""
        pattern = np.zeros((np.prod(self.dims),) * 2, dtype=bool)
        for waveform, term in self._terms:
            matrices = map(waveform, times) if isinstance(waveform, MatrixFunction) else [term]
            for matrix in matrices:
                pattern |= matrix != 0
        return pattern

    def _is_bilinear(self, t: float | None, pairing: bool) -> bool:
        """Tell whether H is bilinear in the orbitals at the time `t`, or for None, in each term."""
        if t is not None:
            return self._bilinear_coefficients(self.matrix(t), pairing) is not None
        terms = self.driven_terms()
        if terms is None:  # A function that returns H could do anything between two samples.
            return False
        return all(self._bilinear_coefficients(matrix, pairing) is not None for _, matrix in terms)

    def _bilinear_coefficients(self, H: Array, pairing: bool) -> Array | None:
        """Return the h with [a_μ, H] = Σ h_μν a_ν, or None if there is none.

        With `pairing`, the sum also runs over the creators, so h has twice as many columns. The
        result is None as well if the space holds anything besides the orbitals.
        """
        states = len(H)
        if states != 2 ** len(self.orbitals):
            return None
        noise = _ROUNDING * np.abs(H).max()
        annihilators = list(self._annihilators)
        if states > _DENSE_STATES:
            H = _sparse(H)
            annihilators = self._sparse_annihilators
        creators = [a.conj().T for a in annihilators] if pairing else []
        commutators = _flattened([a @ H - H @ a for a in annihilators])
        # These operators are orthogonal, each with Tr a†a = states/2, so a projection gives h.
        basis = _flattened([*annihilators, *creators])
        h = commutators @ basis.conj().T / (states / 2)
        if abs(commutators - h @ basis).max() > noise:
            return None
        return h.toarray() if issparse(h) else h

    def _read_orbitals(
        self, orbitals: Mapping[str, Any] | None, lead_operators: Sequence[Any]
    ) -> dict[str, Array]:
        """Return {name: matrix of the annihilator}, for the user's orbitals or the default ones."""
        if orbitals is None:
            coupled = [self._read_annihilator("A lead", a) for a in lead_operators]
            return {str(index): a for index, a in enumerate(self._default_orbitals(coupled))}
        if not (isinstance(orbitals, Mapping) and orbitals):
            raise InputError('orbitals must map names to annihilators, as in {"dot": a}.')
        return {
            checks.label("An orbital's name", name): self._read_annihilator(f"Orbital {name}", a)
            for name, a in orbitals.items()
        }

    def _default_orbitals(self, coupled: list[Array]) -> list[Array]:
        """Return the annihilators to use if the user names none.

        They are all of `qutip.fdestroy(n, i)`, if the leads' operators in `coupled` are sums of
        those and H conserves their parity. Otherwise they are the leads' independent operators.
        """
        if set(self.dims) == {2}:
            standard = fock_annihilators(len(self.dims))
            if all(_expand(a, standard) is not None for a in coupled):
                flips_parity = _sparse(standard.sum(axis=0) != 0)
                if _conserves_parity(self._unchecked_pattern([0.0]), flips_parity):
                    return list(standard)
        if not coupled:
            raise InputError('With no leads, name the annihilators in orbitals, as in {"dot": a}.')
        independent: list[Array] = []
        for a in coupled:
            if not independent or _expand(a, np.array(independent)) is None:
                independent.append(a)
        return independent

    def _read_annihilator(self, owner: str, operator: Any) -> Array:
        """Return the matrix of a `Qobj` with the dims of H. An error blames its `owner`."""
        if not isinstance(operator, qutip.Qobj) or operator.dims != [self.dims, self.dims]:
            raise InputError(
                f"{owner} needs a QuTiP annihilator with the dims of H, {[self.dims] * 2}, "
                f"not {getattr(operator, 'dims', operator)!r}."
            )
        return operator.full()

    def _read_jump(self, name: str, operator: Any, args: Mapping[str, Any]) -> Terms:
        """Return the terms of a jump operator or of a bath's X, which must conserve parity.

        The states that it connects are added to `_keeps_parity`.
        """
        qobjevo = as_qobjevo(name, operator, args)
        if qobjevo.dims != [self.dims] * 2:
            raise InputError(f"{name} needs the dims of H, {[self.dims] * 2}, not {qobjevo.dims}.")
        terms = terms_in(name, qobjevo)
        if isinstance(terms[0][0], MatrixFunction):
            raise InputError(
                f"{name} is a function that returns an operator, so its parity cannot be checked "
                "at all times. Give it as [operator, coefficient], or as a list of such terms."
            )
        for _, matrix in terms:
            self._keeps_parity = self._keeps_parity | (matrix != 0)
            is_even = _conserves_parity(self._keeps_parity, self._flips_parity)
            if not is_even or self._is_unnamed_fermion(matrix):
                raise InputError(
                    f"{name} changes the fermion parity: it adds or removes one electron, and a "
                    "Lindblad term would do that with the wrong signs. Use a Lead for it. If it "
                    "acts on a spin or a qubit, name the electrons' operators in `orbitals`."
                )
        return terms

    def _read_bath(self, name: str, pair: Any, args: Mapping[str, Any]) -> Bath:
        """Return the bath for one pair (X, spectrum) of `a_ops`."""
        operator, spectrum = pair
        coupling = MatrixJumps([self._read_jump(name, operator, args)], int(np.prod(self.dims)))
        return Bath(name, coupling, _power_spectrum(name, spectrum, args))

    def _is_unnamed_fermion(self, matrix: Array) -> bool:
        """Tell whether this is the operator of an orbital that has not been named.

        Such an operator anticommutes with every named annihilator and creator.
        """
        if matrix.diagonal().any() or not matrix.any():
            return False
        L = _sparse(matrix)
        noise = _ROUNDING * np.abs(matrix).max()
        fermions = (fermion for a in self._sparse_annihilators for fermion in (a, a.conj().T))
        return all(abs(L @ fermion + fermion @ L).max() < noise for fermion in fermions)

    def __repr__(self) -> str:
        orbitals = dict(zip(self.orbitals, map(nonzero_elements, self._annihilators), strict=True))
        return f"H(dims={self.dims}, terms={printable_terms(self._terms)}, orbitals={orbitals})"


def _listed_jumps(c_ops: Any) -> Sequence[Any]:
    """Return `c_ops` as a list. It may also be None, one operator, or one [operator, factor]."""
    if c_ops is None:
        return []
    if not isinstance(c_ops, list | tuple):
        return [c_ops]
    is_one_term = len(c_ops) == 2 and isinstance(c_ops[1], Waveform | qutip.Coefficient | str)
    return [list(c_ops)] if is_one_term else c_ops


def _sparse(matrix: Array) -> Any:
    """Return what `csr_array(matrix)` does, but several times faster."""
    places = np.flatnonzero(matrix != 0)
    return csr_array((matrix.ravel()[places], np.divmod(places, len(matrix))), shape=matrix.shape)


def _flattened(matrices: Sequence[Any]) -> Any:
    """Return a matrix in which each row is one of these, flattened. It is sparse if they are."""
    rows = [matrix.reshape(1, -1) for matrix in matrices]
    return vstack(rows, format="csr") if issparse(rows[0]) else np.vstack(rows)


def _expand(operator: Array, annihilators: Array) -> Array | None:
    """Return the vector c with `operator` = Σ c_μ a_μ, or None if it is no such sum."""
    rows, columns = np.nonzero(operator)
    # Annihilators are orthogonal, each with Tr a†a = states/2, so a projection gives c.
    overlaps = annihilators[:, rows, columns].conj() @ operator[rows, columns]
    components = overlaps / (len(operator) / 2)
    remainder = operator - sum(components[i] * annihilators[i] for i in np.flatnonzero(components))
    return components if np.abs(remainder).max() < _ROUNDING else None


def _check_anticommutation(operators: Sequence[Any], names: Sequence[str]) -> None:
    """Refuse sparse annihilators unless {a_i, a_j} = 0 and {a_i, a†_j} = δ_ij."""
    identity = eye_array(operators[0].shape[0], format="csr")
    for i, a in enumerate(operators):
        for j, b in enumerate(operators[: i + 1]):
            adjoint = b.conj().T
            delta = 1.0 if i == j else 0.0
            errors = (a @ b + b @ a, a @ adjoint + adjoint @ a - identity * delta)
            if not all(abs(error).max() < _ROUNDING for error in errors):
                raise InputError(
                    f"The operators of orbitals {names[j]} and {names[i]} do not anticommute as "
                    "fermions must: {a, b} = 0 and {a, b†} = δ. Tensor products of destroy(2) "
                    "commute instead; use qutip.fdestroy(n, i), and put any strengths in gamma."
                )


def _parity_components(keeps_parity: Array, flips_parity: Any) -> Array:
    """Return which guesses at the parities of the basis states imply each other.

    A graph has two nodes for each state, "it is even" and "it is odd". The dense pattern
    `keeps_parity` joins like nodes of two states, and the sparse `flips_parity` joins unlike ones.
    The result numbers the connected component of each node, with the shape (2, states).
    """
    keeps = _sparse(keeps_parity)
    graph = bmat([[keeps, flips_parity], [flips_parity, keeps]])
    return connected_components(graph, directed=False)[1].reshape(2, -1)


def _conserves_parity(keeps_parity: Array, flips_parity: Any) -> bool:
    """Tell whether the two patterns are consistent, so that no state must be both even and odd."""
    if_even, if_odd = _parity_components(keeps_parity, flips_parity)
    return bool((if_even != if_odd).all())


def _listed_baths(a_ops: Any) -> Sequence[Any]:
    """Return `a_ops` as a list of pairs (X, spectrum), which is empty if it is None."""
    a_ops = [] if a_ops is None else a_ops
    if isinstance(a_ops, list | tuple) and all(
        isinstance(pair, list | tuple) and len(pair) == 2 for pair in a_ops
    ):
        return a_ops
    raise InputError("a_ops must be a list of pairs, as in [(X, spectrum)].")


def _power_spectrum(name: str, spectrum: Any, args: Mapping[str, Any]) -> Callable[[Array], Array]:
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
        return partial(_at_probed_times, spectrum)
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
    """Return f(t, w) at the frequency `omega`, with a t that raises `_UsesTime` if it is used."""
    return function(_UnusableTime(), **arguments_for(function, {**args, "w": omega}))


def _at_time_zero(coefficient: Any, omega: float) -> Any:
    return coefficient(0.0, w=omega)


def _at_probed_times(coefficient: Any, omega: float) -> Any:
    """Return a coefficient's value at the frequency `omega`, or raise `_UsesTime` if it varies."""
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


class _UsesTime(Exception):
    """A spectrum has tried to compute with its argument t."""


class _UnusableTime:
    """A stand-in for t in a call of f(t, w), which refuses any arithmetic or comparison."""

    def _refuse(self, *_: Any, **__: Any) -> Any:
        raise _UsesTime

    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __neg__ = __abs__ = _refuse
    __truediv__ = __rtruediv__ = __floordiv__ = __mod__ = __pow__ = __rpow__ = _refuse
    __lt__ = __le__ = __gt__ = __ge__ = __eq__ = __ne__ = _refuse
    __bool__ = __float__ = __complex__ = __int__ = __array__ = _refuse
