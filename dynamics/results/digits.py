"""Numbers with no more digits than their uncertainty supports."""

import math

_MOST_DIGITS = 10
_DIGITS_IF_UNKNOWN = 3


def with_uncertainty(value: float, uncertainty: float) -> str:
    """As " 0.1948 ± 0.0012". A space stands in the place of a plus sign."""
    if not math.isfinite(uncertainty):
        return f"{value: .{_DIGITS_IF_UNKNOWN}g} ± unknown"
    uncertainty = max(uncertainty, abs(value) * 10.0 ** (1 - _MOST_DIGITS))
    if not uncertainty:
        return " 0 ± 0"
    place = _last_place(uncertainty)
    steps = math.ceil(uncertainty / 10.0**place - 1e-9)  # it is never rounded down
    return f"{_to_place(value, place)} ± {_to_place(steps * 10.0**place, place).strip()}"


def complex_with_uncertainty(value: complex, uncertainty: float) -> str:
    """As " 0.195 - 0.031i ± 0.002"."""
    uncertainty = max(uncertainty, abs(value) * 10.0 ** (1 - _MOST_DIGITS))
    (real, spread), (imaginary, _) = (
        with_uncertainty(x, uncertainty).split(" ± ") for x in (value.real, value.imag)
    )
    return f"{real} {'-' if imaginary[0] == '-' else '+'} {imaginary[1:]}i ± {spread}"


def rounded(value: float, uncertainty: float, most_digits: int) -> str:
    """The value alone."""
    coarsest = abs(value) * 10.0 ** (1 - most_digits)
    if not (value and math.isfinite(uncertainty)):
        return f"{value: .{most_digits}g}"
    return _to_place(value, max(_last_place(uncertainty or coarsest), _exponent(coarsest)))


def _last_place(uncertainty: float) -> int:
    """An uncertainty has one digit, or two if the first is a 1."""
    return _exponent(uncertainty / 2)


def _exponent(size: float) -> int:
    return math.floor(math.log10(size) + 1e-12)


def _to_place(value: float, place: int) -> str:
    if not (value := round(value, -place)):
        return " 0"
    first = _exponent(abs(value))
    if -4 <= first < (6 if place <= 0 else 3):
        return f"{value: .{max(-place, 0)}f}"
    return f"{value: .{max(first - place, 0)}e}"
