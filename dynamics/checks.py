"""Checks on the single values that a user gives.

Each check takes the `name` under which the user knows the value. It returns the value in its plain
form, or raises an `InputError` that names it and says what is allowed.
"""

import difflib
import math
import numbers
from collections.abc import Collection, Sequence
from typing import Any, cast

import numpy as np

from dynamics.arrays import Array
from dynamics.errors import InputError
from dynamics.limits import MAX_POINTS

OBSERVABLES = ("charge", "heat", "spin")


def real(name: str, value: Any, *, least: float = -math.inf, most: float = math.inf) -> float:
    """Return `value` as a finite float between `least` and `most`."""
    if type(value) is not float and (
        isinstance(value, bool) or not isinstance(value, numbers.Real)
    ):
        raise InputError(f"{name} must be a real number, not {value!r}.")
    # This comes before float(), which a huge integer would overflow.
    if not -1e100 < cast(float, value) < 1e100:
        raise InputError(f"{name} must be a finite number below 1e100 in size, not {value}.")
    number = float(value)
    if not least <= number <= most:
        allowed = f"at least {least:g}" if most == math.inf else f"from {least:g} to {most:g}"
        raise InputError(f"{name} must be {allowed}, not {number:g}.")
    return number


def positive(name: str, value: Any) -> float:
    """Return `value` as a finite float above 0."""
    number = real(name, value)
    if number <= 0:
        raise InputError(f"{name} must be greater than 0, not {number:g}.")
    return number


def tolerance(name: str, value: Any) -> float:
    """Return `value` as a relative error between 0 and 1."""
    if positive(name, value) >= 1:
        raise InputError(f"{name} is a relative error and must be below 1, not {value:g}.")
    return float(value)


def whole(name: str, value: Any, *, least: int, most: int) -> int:
    """Return `value` as an integer between `least` and `most`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise InputError(f"{name} must be a whole number, not {value!r}.")
    if not least <= int(value) <= most:
        raise InputError(f"{name} must be from {least} to {most:,}, not {value}.")
    return int(value)


def axis(name: str, values: Any) -> Array:
    """Return `values`, at which results are wanted, as a flat array of finite floats."""
    try:
        array = np.atleast_1d(values).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a list of real numbers.") from None
    if array.ndim != 1 or not 1 <= array.size <= MAX_POINTS:
        raise InputError(f"{name} must be a flat list of 1 to {MAX_POINTS:,} numbers.")
    if not (np.abs(array) < 1e100).all():
        raise InputError(f"{name} must be finite, but holds NaN or infinity.")
    return array


def output_times(name: str, values: Any) -> Array:
    """Return `values` as an array of times that increase from 0 or later."""
    times = axis(name, values)
    if times[0] < 0 or (np.diff(times) <= 0).any():
        raise InputError(f"{name} must increase from 0 or later; sort them and remove repeats.")
    return times


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    """Return `value` if it is one of the `choices`. The error suggests the nearest one."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name}: {value!r} is unknown. {suggestion(value, choices)}")
    return value


def observables(name: str, value: Any) -> tuple[str, ...]:
    """Return the flows that `value` asks to observe, in the order of `OBSERVABLES`."""
    if value is None:
        return ()
    listed = [value] if isinstance(value, str) else value
    if not isinstance(listed, list | tuple | set | frozenset):
        raise InputError(f'{name} must be a list such as ["charge", "heat"], not {value!r}.')
    chosen = {one_of(name, entry, OBSERVABLES) for entry in listed}
    return tuple(entry for entry in OBSERVABLES if entry in chosen)


def filled_orbitals(name: str, filled: Sequence[Any], orbitals: Sequence[str]) -> Array:
    """Return an occupation for each of the `orbitals`: 1 if it is listed as `filled`, or else 0."""
    names = [one_of(name, orbital, orbitals) for orbital in filled]
    if len(set(names)) < len(names):
        raise InputError(f"{name} lists an orbital twice; each holds one electron.")
    return np.array([orbital in names for orbital in orbitals], dtype=float)


def label(name: str, value: Any) -> str:
    """Return `value` if it can serve as the name of a lead, a site or an orbital."""
    if not isinstance(value, str) or not value.strip() or any(ord(c) < 32 for c in value):
        raise InputError(f"{name} must be some text on one line, not {value!r}.")
    return value


def suggestion(word: Any, choices: Collection[str]) -> str:
    """Return a sentence that lists the `choices`, and offers the one that is nearest to `word`."""
    folded = {choice.casefold(): choice for choice in choices}
    near = difflib.get_close_matches(str(word).casefold(), folded, n=1, cutoff=0.5)
    listed = ", ".join(list(choices)[:20]) + (", …" if len(choices) > 20 else "")
    if near:
        return f"The choices are {listed}; did you mean {folded[near[0]]!r}?"
    return f"The choices are {listed}."


def two_columns(name: str, table: Any) -> tuple[Array, Array]:
    """Return the `sorted_columns` of a `table`: a list of rows, or a tuple of two columns."""
    try:
        first, second = table if isinstance(table, tuple) else zip(*table, strict=True)
    except (TypeError, ValueError):
        raise InputError(
            f"{name} as a table must list rows of two numbers, or in Python be a tuple of two "
            "columns."
        ) from None
    return sorted_columns(name, first, second)


def sorted_columns(name: str, first: Any, second: Any) -> tuple[Array, Array]:
    """Return two columns of finite numbers, sorted by the first, with repeated rows dropped."""
    try:
        rows = np.array([first, second]).astype(float, casting="same_kind").T
    except (TypeError, ValueError):
        raise InputError(f"{name} needs two columns of real numbers of one length.") from None
    if rows.ndim != 2 or not np.isfinite(rows).all():
        raise InputError(f"{name} needs two columns of finite numbers.")
    x, y = np.unique(rows, axis=0).T.copy()
    if x.size < 2:
        raise InputError(f"{name} needs at least two different rows.")
    if (repeated := np.flatnonzero(np.diff(x) == 0)).size:
        row = repeated[0]
        raise InputError(
            f"{name} gives two values at {x[row]:g}: {y[row]:g} and {y[row + 1]:g}. "
            "Keep one, or move the rows slightly apart to make a jump."
        )
    return x, y
