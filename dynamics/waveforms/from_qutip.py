"""The time dependence of a QuTiP operator, as waveforms that keep their edges."""

from collections.abc import Callable, Mapping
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
from dynamics.waveforms.functions import (
    Coefficient,
    MatrixFunction,
    MissingArguments,
    arguments_for,
)
from dynamics.waveforms.inside_qutip import (
    OPERATIONS,
    expression_of,
    flat,
    form_of,
    operands_of,
    samples_of,
    waveform_in,
)
from dynamics.waveforms.shapes import Table

_PROBES = (0.0, 0.618, 7.389)  # times at which a waveform must agree with its coefficient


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
    return partial(first, **arguments_for(first, second))


def _evaluate(expression: str, names: dict[str, Any], t: float) -> Any:
    """As QuTiP does with a string coefficient, but with `t` as it is given."""
    return eval(expression, names | {"t": t})


def _waveform(coefficient: Any) -> Waveform:
    """One that knows its edges, if the coefficient can be seen into; or else one to be scanned."""
    known = _known_waveform(coefficient)
    if known is not None and all(_agree(known, coefficient, t) for t in _PROBES):
        return known
    waveform = Coefficient(coefficient)
    if expression := expression_of(coefficient):
        waveform.sources = [partial(_evaluate, expression, coefficient.str_env | coefficient.args)]
    return waveform


def _known_waveform(coefficient: Any) -> Waveform | None:
    if (kind := form_of(coefficient)) == "constant":
        return Constant(complex(coefficient(0.0)))
    if samples := samples_of(coefficient):
        times, polynomials = samples
        if len(polynomials) == 2 and not polynomials[-1].imag.any():
            return Table(times, polynomials[-1].real)
        return _Samples(coefficient, times, polynomials)
    if kind and (operands := operands_of(coefficient)):
        return _Combination(kind, tuple(map(_waveform, operands)))
    waveform = waveform_in(coefficient)
    return waveform._with_args(coefficient.args) if waveform and coefficient.args else waveform


def _agree(waveform: Waveform, coefficient: Any, t: float) -> bool:
    try:
        return bool(np.isclose(waveform(t), coefficient(t), rtol=1e-9, equal_nan=True))
    except Exception:  # a user's function need not reach so far
        return True


def _waveforms_in(operator: Any) -> list[Waveform]:
    return [entry for entry in flat([operator]) if isinstance(entry, Waveform)]


@dataclass(frozen=True)
class _Combination(Waveform):
    """A sum, product, conjugate or squared modulus of coefficients."""

    kind: str
    operands: tuple[Waveform, ...]

    def __call__(self, t: float) -> Any:
        return OPERATIONS[self.kind]([operand(t) for operand in self.operands])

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
