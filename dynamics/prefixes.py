"""Choose the unit in which a person would read a number, such as ms or fA for ps or nA."""

import math
import re

_POWERS = {"a": -18, "f": -15, "p": -12, "n": -9, "µ": -6, "m": -3, "": 0}
# The groups are a factor in front, the prefix, the base unit, and any denominator.
_UNIT = re.compile(r"(e·|)([afpnµm]?)(s|A|W|F|eV|V|T)(/\w+|)")
_READABLE = (1e-2, 1e4)  # Numbers in this range keep their unit.


def handy_unit(unit: str, size: float) -> tuple[str, float]:
    """Return a unit that suits numbers of about this `size`, and how many of `unit` it is.

    For example, a size of 3e9 in "ps" gives ("ms", 1e9). A size that is easy to read already, or a
    unit that takes no SI prefix here, keeps its `unit`.
    """
    match = _UNIT.fullmatch(unit)
    if match is None or not 0 < size < math.inf or _READABLE[0] <= size < _READABLE[1]:
        return unit, 1.0
    factor, old_prefix, base, denominator = match.groups()
    power = math.log10(size) + _POWERS[old_prefix] + 1e-9
    small_enough = [prefix for prefix in _POWERS if _POWERS[prefix] <= power]
    prefix = max(small_enough, key=_POWERS.__getitem__, default="a")
    return factor + prefix + base + denominator, 10.0 ** (_POWERS[prefix] - _POWERS[old_prefix])
