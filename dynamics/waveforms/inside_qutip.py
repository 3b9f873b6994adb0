"""What a QuTiP coefficient is made of.

QuTiP tells that only in the state that it offers for pickling, which it may change. So nothing
else reads that state, and a coefficient that is not understood here is scanned as any function is.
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

OPERATIONS: dict[str, Callable[[list[Any]], Any]] = {
    "sum": sum,
    "product": math.prod,
    "conjugate": lambda values: values[0].conjugate(),
    "norm": lambda values: abs(values[0]) ** 2,
}


def form_of(coefficient: Any) -> str | None:
    """One of "constant", "samples", "function" and the `OPERATIONS`, or None for any other."""
    return _kinds().get(type(coefficient))


def samples_of(coefficient: Any) -> tuple[Array, Array] | None:
    """The times of an array coefficient, and the polynomial after each, highest power first."""
    arrays = _inside(coefficient, np.ndarray) if form_of(coefficient) == "samples" else []
    if [x.ndim for x in arrays] != [1, 2] or arrays[1].shape[1] != arrays[0].size:
        return None
    return arrays[0], arrays[1]


def operands_of(coefficient: Any) -> list[Any]:
    return _inside(coefficient, qutip.Coefficient) if form_of(coefficient) in OPERATIONS else []


def waveform_in(coefficient: Any) -> Waveform | None:
    found = _inside(coefficient, Waveform) if form_of(coefficient) == "function" else []
    return found[0] if found else None


def expression_of(coefficient: Any) -> str | None:
    """That of a string coefficient that was not compiled."""
    found = _inside(coefficient, str) if hasattr(coefficient, "str_env") else []
    return found[0] if found else None


def flat(entries: Sequence[Any]) -> Iterator[Any]:
    for entry in entries:
        yield from flat(entry) if isinstance(entry, list | tuple) else [entry]


def _inside(coefficient: Any, kind: type) -> list[Any]:
    try:
        return [x for x in flat(coefficient.__reduce__()[1:]) if isinstance(x, kind)]
    except TypeError:  # it cannot be pickled
        return []


@cache
def _kinds() -> dict[type, str]:
    """The classes are private, but the functions that make them are not."""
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
    return {type(specimen): kind for kind, specimen in specimens.items()}
