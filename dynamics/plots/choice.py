"""The user's choice of what to draw, checked against what the results hold.

Each of the `datasets` here is the result of one method, as `figures.py` describes it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from dynamics import checks
from dynamics.errors import InputError

Names = str | Sequence[str] | None  # one name, several, or None for the default

# The quantities that can be drawn, in the order of their panels. A is the spectral function, S the
# noise spectrum, and C1, C2, … are the cumulants.
_BY_DEFAULT = (
    "current",
    "dIdV",
    "conductance",
    "capacitance",
    "occupation",
    "A",
    "S",
    "heat",
    "charge",
    "spin_current",
    "fano",
)
_ON_REQUEST = ("expect", *(f"C{order}" for order in range(1, 10)))


@dataclass(frozen=True, kw_only=True)
class Choice:
    """The options of `plot`. One that is None is chosen to suit the results."""

    log_time: bool | None = None  # whether the axis of time is logarithmic
    quantity: Names = None
    lead: Names = None
    orbital: Names = None
    methods: Names = None
    scale: str | None = None  # that of the values: "linear", "log" or "symlog"

    def select(self, datasets: Sequence[Any]) -> list[Any]:
        """Return the datasets of the chosen methods, and check that they can share a picture."""
        if self.scale is not None:
            checks.one_of("scale", self.scale, ("linear", "log", "symlog"))
        present = [data.method.item() for data in datasets]
        wanted = _checked_names("methods", self.methods, present) or present
        chosen = [data for data in datasets if data.method.item() in wanted]
        if len({_picture_kind(data) for data in chosen}) > 1:
            raise InputError(
                "These results have different axes or units, so they cannot share a picture. "
                "Draw each by itself."
            )
        for dimension in ("lead", "orbital"):
            self.names(chosen, dimension)  # This refuses a name that no result has.
        return chosen

    def quantities(self, datasets: Sequence[Any], without: Sequence[str] = ()) -> list[str]:
        """Return the variables that get a panel: those asked for, or the usual ones `without` some.

        One whose imaginary part is a variable of its own, as in an admittance, is followed by that.
        """
        present = _present(datasets, _BY_DEFAULT + _ON_REQUEST)
        asked = _as_list("quantity", self.quantity)
        asked = ["spin_current" if name == "spin" else name for name in asked]
        if asked:
            chosen = _checked_names("quantity", asked, present)
        elif self.orbital is not None and self.lead is None:
            chosen = [name for name in present if name in ("occupation", "A")]
        else:
            chosen = [name for name in present if name in _BY_DEFAULT and name not in without]
        return _present(datasets, [name + part for name in chosen for part in ("", "_imag")])

    def names(self, datasets: Sequence[Any], dimension: str) -> list[str]:
        """Return the leads, orbitals or pairs of leads that were asked for, if any.

        The pairs, such as "L,R" in a noise spectrum, are those of the leads that were asked for.
        """
        present = names_along(datasets, dimension)
        if dimension == "pair":
            leads = self.names(datasets, "lead")
            pairs = (f"{first},{second}" for first in leads for second in leads)
            return [pair for pair in pairs if pair in present]
        asked = {"lead": self.lead, "orbital": self.orbital}.get(dimension)
        return _checked_names(dimension, asked, present)


def names_along(datasets: Sequence[Any], dimension: str) -> list[str]:
    """Return the names along a dimension such as "lead", from all the datasets, each once."""
    names = (name for data in datasets if dimension in data.dims for name in data[dimension].values)
    return list(dict.fromkeys(map(str, names)))


def _present(datasets: Sequence[Any], variables: Sequence[str]) -> list[str]:
    """Return those of the `variables` that at least one dataset has."""
    return [name for name in variables if any(name in data.data_vars for data in datasets)]


def _picture_kind(data: Any) -> tuple[Any, ...]:
    """Return a key that is equal for datasets with the same units, axes and kind of quantity."""
    axes = [data[name].attrs for name in data.attrs["axes"]]
    meanings = [
        (tuple(axis["symbols"][:1]) or axis["long_name"], axis.get("units")) for axis in axes
    ]
    # These tell apart the results that all run over a frequency.
    kinds = data.attrs["kind"] == "laplace", "A" in data, "S" in data, data.attrs["drive"]
    return data.attrs["energy_unit"], *kinds, *meanings


def _as_list(option: str, names: Names) -> list[str]:
    """Return the value of an `option` as a list of names, which is empty for None."""
    if names is None:
        return []
    if not isinstance(names, Sequence) or len(names) == 0:
        raise InputError(f"{option} must be a name or a list of names, not {names!r}.")
    return [names] if isinstance(names, str) else list(names)


def _checked_names(option: str, asked: Names, present: Sequence[str]) -> list[str]:
    """Return the names that an `option` asks for, and refuse any that is not `present`."""
    names = _as_list(option, asked)
    for name in names:
        if name not in present:
            choices = list(dict.fromkeys(present))
            advice = checks.suggestion(name, choices) if choices else "Leave that option out."
            raise InputError(f"{option}: this result has no {name!r}. {advice}")
    return names
