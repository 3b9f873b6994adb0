"""The unit in which a person would read a number: ms and fA, where it is stored in ps and nA."""

import math
import re

_POWERS = {"a": -18, "f": -15, "p": -12, "n": -9, "µ": -6, "m": -3, "": 0}
_UNIT = re.compile(r"(e·|)([afpnµm]?)(s|A|W|F|eV|V|T)(/\w+|)")
_READABLE = (1e-2, 1e4)


def handy_unit(unit: str, size: float) -> tuple[str, float]:
    """For numbers of about this `size` in `unit`: another unit, and how many of `unit` it is."""
    match = _UNIT.fullmatch(unit)
    if match is None or not 0 < size < math.inf or _READABLE[0] <= size < _READABLE[1]:
        return unit, 1.0
    before, own, base, per = match.groups()
    wanted = math.log10(size) + _POWERS[own] + 1e-9
    prefix = max((x for x in _POWERS if _POWERS[x] <= wanted), key=_POWERS.__getitem__, default="a")
    return before + prefix + base + per, 10.0 ** (_POWERS[prefix] - _POWERS[own])
