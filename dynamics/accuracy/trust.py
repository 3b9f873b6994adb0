"""How far a method can be trusted, from the errors that it showed on devices like this one."""

from collections import Counter
from collections.abc import Sequence

from dynamics.accuracy.diagnostics import wording
from dynamics.device.device import Snapshot
from dynamics.hierarchy.base import HilbertSpace


def trust(method: str, space: HilbertSpace, snapshots: Sequence[Snapshot], warned: bool) -> str:
    return "Compare with 'converged'."


def summarize(sentences: Sequence[str]) -> str:
    """One sentence for the points of a sweep."""
    return Counter(map(wording, sentences)).most_common(1)[0][0] if sentences else ""
