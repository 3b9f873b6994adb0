"""Steady and periodic states as JSON."""

import json
import math
from typing import Any

from dynamics.cli.terminal import say, warn
from dynamics.results.comparison import Comparison
from dynamics.results.periodic import PeriodicState
from dynamics.results.steady import CrossCheck

_ALWAYS = (
    "lowest_eigenvalue",
    "charge_balance",
    "error",
    "tolerance",
    "warnings",
    "notes",
    "trust",
)
_IF_PRESENT = ("period", "energy_balance", "tiers", "cumulants", "fano")


def print_json(states: Comparison[Any], check: CrossCheck | None = None) -> None:
    entries = {method: _entry(state) for method, state in states.items()}
    if check:
        kept = ("current", "occupation", "uncertainty", "landauer", "difference")
        entries[check.method]["cross_check"] = {name: getattr(check, name) for name in kept}
    say(json.dumps(_strict(entries), indent=1, allow_nan=False))
    warn(states.warnings)


def _entry(state: Any) -> dict[str, Any]:
    entry: dict[str, Any]
    if isinstance(state, PeriodicState):
        entry = {**state._over_a_period(vars(state))}
        entry["uncertainty"] = state._over_a_period(state.uncertainty)
    else:
        entry = {quantity: getattr(state, quantity) for quantity in state._quantities()}
        entry["uncertainty"] = state.uncertainty
    entry |= {name: getattr(state, name) for name in _ALWAYS}
    entry |= {
        x: getattr(state, x) for x in _IF_PRESENT if getattr(state, x, None) not in ({}, None)
    }
    if state.units.energy:
        measured = ("current", "heat", "charge", "spin_current", "period")
        entry["units"] = {name: state._unit(name) for name in measured if name in entry}
    return entry


def _strict(value: Any) -> Any:
    """JSON has no NaN."""
    if isinstance(value, dict):
        return {key: _strict(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return [_strict(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
