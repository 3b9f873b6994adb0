"""Print numbers with no more digits than their uncertainty supports.

A place is the power of ten of a digit, so the last place of 0.1948 is −4.
"""

import math

_MOST_DIGITS = 10
_DIGITS_IF_UNKNOWN = 3


def with_uncertainty(value: float, uncertainty: float) -> str:
    """Return a text such as " 0.1948 ± 0.0012". A space stands in the place of a plus sign."""
    if not math.isfinite(uncertainty):
        return f"{value: .{_DIGITS_IF_UNKNOWN}g} ± unknown"
    uncertainty = max(uncertainty, abs(value) * 10.0 ** (1 - _MOST_DIGITS))
    if not uncertainty:
        return " 0 ± 0"
    place = _last_place(uncertainty)
    steps = math.ceil(uncertainty / 10.0**place - 1e-9)  # It is never rounded down.
    return f"{_to_place(value, place)} ± {_to_place(steps * 10.0**place, place).strip()}"


def complex_with_uncertainty(value: complex, uncertainty: float) -> str:
    """Return a text such as " 0.195 - 0.031i ± 0.002"."""
    uncertainty = max(uncertainty, abs(value) * 10.0 ** (1 - _MOST_DIGITS))
    real, spread = with_uncertainty(value.real, uncertainty).split(" ± ")
    imaginary, _ = with_uncertainty(value.imag, uncertainty).split(" ± ")
    return f"{real} {'-' if imaginary[0] == '-' else '+'} {imaginary[1:]}i ± {spread}"


def rounded(value: float, uncertainty: float, most_digits: int) -> str:
    """Return the `value` alone, rounded to its `uncertainty` and to at most `most_digits`."""
    coarsest = abs(value) * 10.0 ** (1 - most_digits)
    if not (value and math.isfinite(uncertainty)):
        return f"{value: .{most_digits}g}"
    return _to_place(value, max(_last_place(uncertainty or coarsest), _exponent(coarsest)))


def _last_place(uncertainty: float) -> int:
    """Return the last place to show. An uncertainty gets one digit, or two if the first is a 1."""
    return _exponent(uncertainty / 2)


def _exponent(size: float) -> int:
    """Return the place of the first digit of a positive number."""
    return math.floor(math.log10(size) + 1e-12)


def _to_place(value: float, place: int) -> str:
    """Return the `value` rounded to this `place`, with an exponent if it is very large or small."""
    if not (value := round(value, -place)):
        return " 0"
    first = _exponent(abs(value))
    if -4 <= first < (6 if place <= 0 else 3):
        return f"{value: .{max(-place, 0)}f}"
    return f"{value: .{max(first - place, 0)}e}"
