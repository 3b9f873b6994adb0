"""What a sweep keeps of each point, and the result that it makes of them all."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from dynamics.accuracy.diagnostics import wording
from dynamics.accuracy.trust import summarize
from dynamics.arrays import Array
from dynamics.device.device import Device
from dynamics.results.periodic import PeriodicState

# Plain data, for JSON and for other processes. A point that failed has its reason under "failure",
# and no numbers unless it only missed its tolerance.
Outcome: TypeAlias = dict[str, Any]

_FLOORS = ("current_floor", "heat_floor")
_HEALTH = ("lowest_eigenvalue", "charge_balance")
_KEPT = ("error", "tolerance", "warnings", "notes", "trust", *_HEALTH, *_FLOORS)
_BY_LEAD = ("current", "heat", "charge", "spin_current", "dIdV", "cumulants", "fano")


def outcome_of(result: Any) -> Outcome:
    outcome = {name: getattr(result, name) for name in _KEPT}
    outcome["tiers"] = list(result.tiers.items())
    columns: dict[str, Any]
    if isinstance(result, PeriodicState):
        columns = result._over_a_period()
    else:
        columns = {name: getattr(result, name, None) for name in ("occupation", *_BY_LEAD)}
    for name, values in columns.items():
        if values:
            outcome[name] = [x.tolist() if type(x) is np.ndarray else x for x in values.values()]
    return outcome


def lacked_memory(outcome: Outcome) -> bool:
    """Such a point may succeed another time, or with fewer others beside it."""
    return "memory" in outcome.get("failure", "").lower()


def numbers_of(
    outcomes: Sequence[Outcome],
    shape: tuple[int, ...],
    device: Device,
    expected: dict[str, tuple[int, ...]],
) -> dict[str, Any]:
    """The numeric fields of a `Sweep`. `expected` gives the columns that it has even if every
    point failed, each with its shape for one lead or orbital at one point."""
    good = [outcome for outcome in outcomes if "current" in outcome]

    def table(field: str, own: tuple[int, ...]) -> Array:
        absent = np.full(own, math.nan).tolist()
        return np.reshape([outcome.get(field, absent) for outcome in outcomes], shape + own)

    fields: dict[str, Any] = {"dIdV": {}}
    for field in ("occupation", *_BY_LEAD):
        names = device.hamiltonian.orbitals if field == "occupation" else device.lead_names
        found = (np.shape(outcome[field])[1:] for outcome in good if field in outcome)
        if (own := next(found, expected.get(field))) is not None:
            values = np.moveaxis(table(field, (len(names), *own)), len(shape), 0)
            fields[field] = dict(zip(names, values.copy(), strict=True))
    tiers: dict[int, float] = {}
    for tier, size in sorted(tuple(pair) for outcome in good for pair in outcome["tiers"]):
        tiers[tier] = size  # sorted, so the largest comes last
    return fields | {
        **{name: table(name, ()) for name in _HEALTH},
        **{name: max((outcome[name] for outcome in good), default=0.0) for name in _FLOORS},
        "errors": table("error", ()),
        # One point whose error is unknown leaves that of the whole sweep unknown.
        "error": float(np.max([outcome["error"] for outcome in good] or math.nan)),
        "tiers": tiers,
        "failures": {
            index: outcome["failure"]
            for index, outcome in zip(np.ndindex(shape), outcomes, strict=True)
            if "failure" in outcome
        },
    }


def sentences_of(
    outcomes: Sequence[Outcome], method: str, label: Callable[[int], str]
) -> dict[str, Any]:
    """The warnings, notes and trust of a `Sweep`; `label` describes a point by its position."""
    warnings = [
        outcome["warnings"]
        if "current" in outcome
        else [f"'{method}' failed. {outcome['failure']}"]
        for outcome in outcomes
    ]
    trusts = [outcome["trust"] for outcome in outcomes if "trust" in outcome]
    return {
        "warnings": _condensed(warnings, label),
        "notes": _condensed([outcome.get("notes", []) for outcome in outcomes], label),
        "trust": summarize(trusts),
    }


def _condensed(sentences: Sequence[Sequence[str]], label: Callable[[int], str]) -> list[str]:
    """Each kind of sentence once, with how often it came and where first."""
    first: dict[str, tuple[int, str]] = {}
    counts: Counter[str] = Counter()
    for position, said in enumerate(sentences):
        for kind, sentence in {wording(sentence): sentence for sentence in said}.items():
            first.setdefault(kind, (position, sentence))
            counts[kind] += 1
    everywhere = len(sentences) > 1 and set.intersection(*map(set, sentences))
    return [
        sentence
        if everywhere and sentence in everywhere
        else f"At {counts[kind]} of {len(sentences)} points, first at {label(position)}: {sentence}"
        for kind, (position, sentence) in first.items()
    ]
