"""Read the time dependence of a QuTiP operator as waveforms that know their edges.

QuTiP stores an operator as Σ coefficient(t)·matrix, and a coefficient gives only its values. But an
integrator must also know where those jump or change. So each coefficient is taken apart, with the
help of `inside_qutip.py`:

- a constant, or one of this package's waveforms, is recovered as it is;
- an array becomes a `Table` if it is real and joined by straight lines, and `_Samples` otherwise;
- a sum, product, conjugate or squared modulus becomes a `_Combination` of its operands;
- anything else is scanned as a Python function is; see `functions.py`.
"""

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
    flattened,
    form_of,
    operands_of,
    samples_of,
    waveform_in,
)
from dynamics.waveforms.shapes import Table

# A recovered waveform is trusted only if it agrees with its coefficient at these times. That guards
# against a version of QuTiP that stores its coefficients in another way.
_PROBED_TIMES = (0.0, 0.618, 7.389)
# Changes in an array below this fraction of its largest value are taken for rounding. A lower bound
# would follow fainter ones, but integrate step by step where the array is really constant.
_ROUNDING = 1e-13


def as_qobjevo(name: str, operator: Any, args: Mapping[str, Any]) -> Any:
    """Return a user's operator as a `QobjEvo`, after checking that it is square and not too large.

    Errors call the operator `name`. If it needs an argument that `args` lacks, the error is
    `MissingArguments`, which a caller may catch to wait for more.
    """
    for entry in flattened([operator]):
        if isinstance(entry, Waveform):
            require_bare(name, entry)
    try:
        qobjevo = qutip.QobjEvo(operator, args=dict(args))
        qobjevo(0.0)
    except Exception as error:  # QuTiP raises a bare Exception for some strings.
        cause = error.__cause__ or error
        if isinstance(cause, KeyError | NameError) or "required" in str(cause):
            raise MissingArguments(
                f"{name} needs an argument that it was not given: {cause}. Pass it in args={{…}}."
            ) from error
        advice = " Give arrays as qutip.QobjEvo([…], tlist=times)." if "tlist" in str(error) else ""
        raise InputError(
            f"{name} must be a Qobj, a QobjEvo or QuTiP's list form: {error}{advice}"
        ) from error
    if qobjevo.issuper:
        raise InputError(
            f"{name} is a superoperator, which does not say how it acts on the leads' memory. "
            "Give the Hamiltonian as H and the jump operators themselves as c_ops."
        )
    if not qobjevo.isoper or qobjevo.dims[0] != qobjevo.dims[1]:
        raise InputError(f"{name} must be a square operator, not of dims {qobjevo.dims}.")
    if qobjevo.shape[0] > MAX_STATES:
        raise InputError(
            f"{name} has {qobjevo.shape[0]} states, above the limit of {MAX_STATES}. Truncate it."
        )
    return qobjevo


def terms_in(name: str, qobjevo: Any) -> Terms:
    """Return the pairs for which a `QobjEvo` equals Σ waveform(t)·matrix. Errors call it `name`.

    If any part of it is a function that returns an operator, there is a single pair: a
    `MatrixFunction` for the whole operator, and the number 1 in place of a matrix.
    """
    terms: Terms = []
    # QuTiP lists each part as a Qobj, as [Qobj, coefficient] or as [function, args].
    parts = qobjevo.to_list()
    for part in parts:
        if isinstance(part, qutip.Qobj):
            terms.append((Constant(1.0), part.full()))
        elif isinstance(part[0], qutip.Qobj):
            operator, coefficient = part
            terms.append((require_bare(name, _as_waveform(coefficient)), operator.full()))
        else:
            whole = MatrixFunction(partial(_matrix_at, qobjevo))
            whole.sources += [_function_in(pair) for pair in parts if isinstance(pair, list)]
            return [(whole, np.ones(()))]
    if not all(np.isfinite(matrix).all() for _, matrix in terms):
        raise InputError(f"{name} holds NaN or infinity; check the numbers that it was built from.")
    return terms


def _matrix_at(qobjevo: Any, t: float) -> Array:
    return qobjevo(t).full()


def _function_in(pair: list[Any]) -> Callable[[float], Any]:
    """Return the function of time in a pair [operator, coefficient] or [function, args]."""
    if not isinstance(pair[1], dict):
        return pair[1]
    function, args = pair
    return partial(function, **arguments_for(function, args))


def _as_waveform(coefficient: Any) -> Waveform:
    """Return a waveform that knows the coefficient's edges, or failing that, one to be scanned."""
    recovered = _recovered_waveform(coefficient)
    if recovered is not None and all(_agree(recovered, coefficient, t) for t in _PROBED_TIMES):
        return recovered
    waveform = Coefficient(coefficient)
    if expression := expression_of(coefficient):
        waveform.sources = [partial(_evaluate, expression, coefficient.str_env | coefficient.args)]
    return waveform


def _evaluate(expression: str, names: dict[str, Any], t: float) -> Any:
    """Evaluate a string coefficient as QuTiP does, but without making `t` a plain float.

    The search in `landmarks.py` can then watch what the expression does with the time.
    """
    return eval(expression, names | {"t": t})


def _recovered_waveform(coefficient: Any) -> Waveform | None:
    """Return the waveform that a coefficient is made of, or None if that cannot be told."""
    form = form_of(coefficient)
    if form == "constant":
        return Constant(complex(coefficient(0.0)))
    if samples := samples_of(coefficient):
        times, polynomials = samples
        values = polynomials[-1]
        is_linear = len(polynomials) == 2
        if is_linear and not values.imag.any():
            return Table(times, values.real)
        return _Samples(coefficient, times, polynomials)
    if form and (operands := operands_of(coefficient)):
        return _Combination(form, tuple(map(_as_waveform, operands)))
    waveform = waveform_in(coefficient)
    return waveform._with_args(coefficient.args) if waveform and coefficient.args else waveform


def _agree(waveform: Waveform, coefficient: Any, t: float) -> bool:
    """Tell whether the two have the same value at the time `t`, or cannot be compared there."""
    try:
        return bool(np.isclose(waveform(t), coefficient(t), rtol=1e-9, equal_nan=True))
    except Exception:  # A user's function need not be defined at this time.
        return True


@dataclass(frozen=True)
class _Combination(Waveform):
    """A sum, product, conjugate or squared modulus of the `operands`."""

    kind: str  # a key of `OPERATIONS`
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
    """An array coefficient: a polynomial between each two `times`, and constant beyond both ends.

    `polynomials` has the shape (order + 1, times). A column holds the coefficients of the powers of
    the time since its sample, highest first, so the last row holds the samples themselves.
    """

    def __init__(self, coefficient: Any, times: Array, polynomials: Array) -> None:
        if not np.isfinite(polynomials).all():
            raise InputError("An array coefficient holds NaN or infinity; remove those samples.")
        self._coefficient = coefficient
        self._times = times
        self._polynomials = polynomials
        self._is_staircase = len(polynomials) == 1

    def __call__(self, t: float) -> complex:
        if self._is_staircase:  # QuTiP's own look-up can be late at a jump, by a rounding error.
            return complex(self._polynomials[0, np.searchsorted(self._times[1:], t, "right")])
        return self._coefficient(t)

    def motions(self, times: Array) -> list[Motion]:
        """Return the jumps of a staircase, or the stretches over which a spline changes."""
        knots = self._times
        values = self._polynomials[-1]
        if self._is_staircase:
            return [Motion(t, t) for t in knots[1:][np.diff(values) != 0].tolist()]
        gaps = np.diff(knots)
        powers = np.arange(len(self._polynomials) - 1, 0, -1)[:, None]
        # This bounds how far each polynomial moves from its sample before the next one.
        swing = np.sum(np.abs(self._polynomials[:-1, :-1]) * gaps**powers, axis=0)
        is_moving = swing > _ROUNDING * np.abs(values).max()
        # Neighbouring intervals whose lengths round to the same power of two make one stretch. Its
        # `max_step` is its shortest interval, so that no step skips a sample.
        octave = np.where(is_moving, np.round(np.log2(gaps / gaps.min())), -1)
        bounds = [0, *(np.flatnonzero(np.diff(octave)) + 1), gaps.size]
        return [
            Motion(float(knots[first]), float(knots[last]), float(gaps[first:last].min()))
            for first, last in pairwise(bounds)
            if is_moving[first]
        ]

    def lowest(self) -> float:
        return float(self._polynomials[-1].real.min())

    @property
    def settled(self) -> float:
        return float(self._times[-1])

    def __repr__(self) -> str:
        return f"Samples({self._times.tolist()}, {self._polynomials.tolist()})"
