"""Find out what a QuTiP coefficient is made of.

QuTiP shows that only in the state that it offers for pickling, which a later version may change. So
no other file reads that state, and every function here may return nothing. A coefficient that is
not understood is then scanned for its edges, as any Python function is.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import Any

import numpy as np
import qutip
from qutip.core.coefficient import norm

from dynamics.arrays import Array
from dynamics.waveforms.base import Waveform

# These are the ways in which QuTiP combines coefficients. Each acts on a list of their values.
OPERATIONS: dict[str, Callable[[list[Any]], Any]] = {
    "sum": sum,
    "product": math.prod,
    "conjugate": lambda values: values[0].conjugate(),
    "norm": lambda values: abs(values[0]) ** 2,
}


def form_of(coefficient: Any) -> str | None:
    """Return "constant", "samples", "function" or a key of `OPERATIONS`, or None for any other."""
    return _form_of_each_class().get(type(coefficient))


def samples_of(coefficient: Any) -> tuple[Array, Array] | None:
    """Return the times of an array coefficient and the polynomial after each, or else None.

    The polynomials have the shape (order + 1, times), with the highest power first.
    """
    arrays = _inside(coefficient, np.ndarray) if form_of(coefficient) == "samples" else []
    if [array.ndim for array in arrays] != [1, 2]:
        return None
    times, polynomials = arrays
    return (times, polynomials) if polynomials.shape[1] == times.size else None


def operands_of(coefficient: Any) -> list[Any]:
    """Return the coefficients that this one combines, if it is one of the `OPERATIONS`."""
    return _inside(coefficient, qutip.Coefficient) if form_of(coefficient) in OPERATIONS else []


def waveform_in(coefficient: Any) -> Waveform | None:
    """Return the waveform that QuTiP has wrapped as this coefficient, or None if there is none."""
    waveforms = _inside(coefficient, Waveform) if form_of(coefficient) == "function" else []
    return waveforms[0] if waveforms else None


def expression_of(coefficient: Any) -> str | None:
    """Return the text of a string coefficient that was not compiled, or None for any other."""
    texts = _inside(coefficient, str) if hasattr(coefficient, "str_env") else []
    return texts[0] if texts else None


def flattened(entries: Sequence[Any]) -> Iterator[Any]:
    """Yield the entries of nested lists and tuples, one by one."""
    for entry in entries:
        yield from flattened(entry) if isinstance(entry, list | tuple) else [entry]


def _inside(coefficient: Any, kind: type) -> list[Any]:
    """Return the objects of the type `kind` in the state that a coefficient offers for pickling."""
    try:
        state = coefficient.__reduce__()[1:]
    except TypeError:  # It cannot be pickled.
        return []
    return [entry for entry in flattened(state) if isinstance(entry, kind)]


@cache
def _form_of_each_class() -> dict[type, str]:
    """Return {class: form} for QuTiP's coefficients.

    The classes are private, so they are found by making a specimen of each with public functions.
    """
    function = qutip.coefficient(lambda t: t, function_style="pythonic")
    specimens = {
        "constant": qutip.coefficient(1.0),
        "samples": qutip.coefficient(np.zeros(2), tlist=np.arange(2.0), order=1),
        "function": function,
        "sum": function + function,
        "product": function * function,
        "conjugate": (function + function).conj(),
        "norm": norm(function),
    }
    return {type(specimen): form for form, specimen in specimens.items()}
