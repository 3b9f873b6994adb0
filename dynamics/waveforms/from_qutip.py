"""The time dependence of a QuTiP operator, as waveforms that keep their edges."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import qutip

from dynamics.arrays import Array
from dynamics.errors import InputError
from dynamics.limits import MAX_STATES
from dynamics.waveforms.base import BEFORE, Constant, Motion, Terms, Waveform, require_bare
from dynamics.waveforms.functions import Coefficient, MatrixFunction, MissingArguments
from dynamics.waveforms.table import Table

_OPERATIONS: dict[str, Callable[[list[Any]], Any]] = {
    "SumCoefficient": sum,
    "MulCoefficient": math.prod,
    "ConjCoefficient": lambda values: values[0].conjugate(),
    "NormCoefficient": lambda values: abs(values[0]) ** 2,
}


def as_qobjevo(name: str, operator: Any, args: Mapping[str, Any]) -> Any:
    for waveform in _waveforms_in(operator):
        require_bare(name, waveform)
    try:
        evolving = qutip.QobjEvo(operator, args=dict(args))
        evolving(0.0)
    except Exception as error:  # QuTiP raises a bare Exception for some strings
        cause = error.__cause__ or error
        if isinstance(cause, KeyError | NameError) or "required" in str(cause):
            raise MissingArguments(
                f"{name} needs an argument that it was not given: {cause}. Pass it in args={{…}}."
            ) from error
        advice = " Give arrays as qutip.QobjEvo([…], tlist=times)." * ("tlist" in str(error))
        raise InputError(
            f"{name} must be a Qobj, a QobjEvo or QuTiP's list form: {error}{advice}"
        ) from error
    if evolving.issuper:
        raise InputError(
            f"{name} is a superoperator, which does not say how it acts on the leads' memory. "
            "Give the Hamiltonian as H and the jump operators themselves as c_ops."
        )
    if not evolving.isoper or evolving.dims[0] != evolving.dims[1]:
        raise InputError(f"{name} must be a square operator, not of dims {evolving.dims}.")
    if evolving.shape[0] > MAX_STATES:
        raise InputError(
            f"{name} has {evolving.shape[0]} states, above the limit of {MAX_STATES}. Truncate it."
        )
    return evolving


def terms_in(name: str, evolving: Any) -> Terms:
    terms: Terms = []
    for term in evolving.to_list():
        if isinstance(term, qutip.Qobj):
            terms.append((Constant(1.0), term.full()))
        elif isinstance(term[0], qutip.Qobj):
            terms.append((require_bare(name, _waveform(term[1])), term[0].full()))
        else:
            whole = MatrixFunction(partial(_matrix, evolving))
            whole.sources += [_source(*x) for x in evolving.to_list() if isinstance(x, list)]
            return [(whole, np.ones(()))]
    if not all(np.isfinite(matrix).all() for _, matrix in terms):
        raise InputError(f"{name} holds NaN or infinity; check the numbers that it was built from.")
    return terms


def _matrix(evolving: Any, t: float) -> Array:
    return evolving(t).full()


def _source(first: Any, second: Any) -> Callable[[float], Any]:
    """The user's function in the term [operator, coefficient] or [function, args]."""
    if not isinstance(second, dict):
        return second
    return partial(_call_with, first, second)


def _call_with(function: Callable[..., Any], args: dict[str, Any], t: float) -> Any:
    try:
        return function(t, **args)
    except TypeError:
        return function(t, args)


def _evaluate(expression: str, names: dict[str, Any], t: float) -> Any:
    """As QuTiP does with a string coefficient, but with `t` as it is given."""
    return eval(expression, names | {"t": t})


def _waveform(coefficient: Any) -> Waveform:
    """QuTiP shows what a coefficient is made of only in the state that it offers for pickling."""
    kind = type(coefficient).__name__
    if kind == "ConstantCoefficient":
        return Constant(complex(coefficient(0.0)))
    if kind == "InterCoefficient":
        times, polynomials, *_ = coefficient.__reduce__()[1]
        values = polynomials[-1]
        if len(polynomials) == 2 and not values.imag.any():
            return Table(times, values.real)
        return _Samples(coefficient, times, polynomials)
    if kind == "FunctionCoefficient":
        for entry in _flat(coefficient.__reduce__()[1:]):
            if isinstance(entry, Waveform):
                return entry
    if kind in _OPERATIONS:
        state = _flat(coefficient.__reduce__()[1:])
        operands = (x for x in state if isinstance(x, qutip.Coefficient))
        return _Combination(kind, tuple(map(_waveform, operands)))
    waveform = Coefficient(coefficient)
    if kind == "StrFunctionCoefficient":
        expression, args = coefficient.__reduce__()[1]
        waveform.sources = [partial(_evaluate, expression, coefficient.str_env | args)]
    return waveform


def _flat(entries: Sequence[Any]) -> Iterator[Any]:
    for entry in entries:
        yield from _flat(entry) if isinstance(entry, list | tuple) else [entry]


def _waveforms_in(operator: Any) -> list[Waveform]:
    return [entry for entry in _flat([operator]) if isinstance(entry, Waveform)]


@dataclass(frozen=True)
class _Combination(Waveform):
    """A sum, product, conjugate or squared modulus of coefficients."""

    kind: str
    operands: tuple[Waveform, ...]

    def __call__(self, t: float) -> Any:
        return _OPERATIONS[self.kind]([operand(t) for operand in self.operands])

    def motions(self, times: Array) -> list[Motion]:
        return [motion for part in self.parts() for motion in part.motions(times)]

    def lowest(self) -> float:
        return min(self(BEFORE).real, self(0.0).real)

    def parts(self) -> list[Waveform]:
        return [part for operand in self.operands for part in operand.parts()]


class _Samples(Waveform):
    """An array coefficient: a polynomial between each two `times`, held beyond both ends."""

    def __init__(self, coefficient: Any, times: Array, polynomials: Array) -> None:
        if not np.isfinite(polynomials).all():
            raise InputError("An array coefficient holds NaN or infinity; remove those samples.")
        self._coefficient, self._times, self._polynomials = coefficient, times, polynomials

    def __call__(self, t: float) -> complex:
        if len(self._polynomials) == 1:  # QuTiP's own look-up can be a rounding late at a jump
            return complex(self._polynomials[0, np.searchsorted(self._times[1:], t, "right")])
        return self._coefficient(t)

    def motions(self, times: Array) -> list[Motion]:
        knots, values = self._times, self._polynomials[-1]
        if len(self._polynomials) == 1:
            return [Motion(t, t) for t in knots[1:][np.diff(values) != 0].tolist()]
        gaps = np.diff(knots)
        powers = np.arange(len(self._polynomials) - 1, 0, -1)[:, None]
        swing = np.sum(np.abs(self._polynomials[:-1, :-1]) * gaps**powers, axis=0)
        moving = swing > 1e-13 * np.abs(values).max()
        # Neighbouring intervals of about one length make one stretch, and no step skips a sample.
        octave = np.where(moving, np.round(np.log2(gaps / gaps.min())), -1)
        bounds = [0, *(np.flatnonzero(np.diff(octave)) + 1), gaps.size]
        return [
            Motion(float(knots[first]), float(knots[last]), float(gaps[first:last].min()))
            for first, last in pairwise(bounds)
            if moving[first]
        ]

    def lowest(self) -> float:
        return float(self._polynomials[-1].real.min())

    @property
    def settled(self) -> float:
        return float(self._times[-1])

    def __repr__(self) -> str:
        return f"Samples({self._times.tolist()}, {self._polynomials.tolist()})"
