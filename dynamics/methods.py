"""The names of the methods, and how they rank."""

import re
from collections.abc import Sequence
from typing import Any

from dynamics.checks import suggestion
from dynamics.errors import InputError

DEFAULT_METHODS = ("born", "scba")
DEFAULT_TOLERANCE = 1e-4
CONVERGED_TOLERANCE = 1e-2
DEEPEST_TIER = 12
_TIERS = {"markov": 1, "born": 1, "scba": 2, "heom2": 2, "exact": 2, "converged": DEEPEST_TIER}


def check_method(method: Any, name: str = "method") -> str:
    if isinstance(method, str) and (method in _TIERS or re.fullmatch("heom[3-9]", method)):
        return method
    raise InputError(f"{name}: {method!r} is unknown. {suggestion(method, [*_TIERS, 'heom4'])}")


def check_methods(methods: Any, name: str = "methods") -> tuple[str, ...]:
    if isinstance(methods, str) or not isinstance(methods, Sequence) or not methods:
        raise InputError(f'{name} must be a list such as ["born", "scba"], not {methods!r}.')
    checked = tuple(check_method(method, name) for method in methods)
    if len(set(checked)) < len(checked):
        raise InputError(f"{name} lists a method twice; name each once.")
    return checked


def default_tolerance(method: str) -> float:
    return CONVERGED_TOLERANCE if method == "converged" else DEFAULT_TOLERANCE


def tiers(method: str) -> int:
    """How many tiers of auxiliary operators the method keeps, at most."""
    return _TIERS.get(method) or int(method.removeprefix("heom"))


def rank(method: str) -> int:
    """Larger for a method that is nearer the truth."""
    ranks = {"markov": -1, "born": 0, "scba": 1, "converged": 99, "exact": 100}
    return ranks.get(method, tiers(method))
