"""What is drawn, checked against what the results hold."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from dynamics import checks
from dynamics.errors import InputError

Names = str | Sequence[str] | None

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
    """The options of `plot`."""

    log_time: bool | None = None
    quantity: Names = None
    lead: Names = None
    orbital: Names = None
    methods: Names = None
    scale: str | None = None

    def select(self, datasets: Sequence[Any]) -> list[Any]:
        """The datasets of the chosen methods, if they can share a picture."""
        if self.scale is not None:
            checks.one_of("scale", self.scale, ("linear", "log", "symlog"))
        present = [data.method.item() for data in datasets]
        wanted = _among("methods", self.methods, present) or present
        chosen = [data for data in datasets if data.method.item() in wanted]
        if len({_frame(data) for data in chosen}) > 1:
            raise InputError(
                "These results have different axes or units, so they cannot share a picture. "
                "Draw each by itself."
            )
        for dimension in ("lead", "orbital"):
            self.names(chosen, dimension)
        return chosen

    def quantities(self, datasets: Sequence[Any], without: Sequence[str] = ()) -> list[str]:
        """Those that were asked for, or else the usual ones `without` some.

        A complex one is followed by its imaginary part.
        """
        names = (x + part for x in self._quantities(datasets, without) for part in ("", "_imag"))
        return [name for name in names if any(name in data.data_vars for data in datasets)]

    def _quantities(self, datasets: Sequence[Any], without: Sequence[str]) -> list[str]:
        present = [
            quantity
            for quantity in _BY_DEFAULT + _ON_REQUEST
            if any(quantity in data.data_vars for data in datasets)
        ]
        asked = _listed("quantity", self.quantity)
        asked = ["spin_current" if name == "spin" else name for name in asked]
        if asked:
            return _among("quantity", asked, present)
        if self.orbital is not None and self.lead is None:
            return [quantity for quantity in present if quantity in ("occupation", "A")]
        return [name for name in present if name in _BY_DEFAULT and name not in without]

    def names(self, datasets: Sequence[Any], dimension: str) -> list[str]:
        """The leads or orbitals that were asked for, if any."""
        if dimension == "pair":
            leads, pairs = self.names(datasets, "lead"), names_along(datasets, "pair")
            return [x for x in (f"{a},{b}" for a in leads for b in leads) if x in pairs]
        asked = {"lead": self.lead, "orbital": self.orbital}.get(dimension)
        return _among(dimension, asked, names_along(datasets, dimension))


def names_along(datasets: Sequence[Any], dimension: str) -> list[str]:
    every = (name for data in datasets if dimension in data.dims for name in data[dimension].values)
    return list(dict.fromkeys(map(str, every)))


def _frame(data: Any) -> tuple[Any, ...]:
    axes = [data[name].attrs for name in data.attrs["axes"]]
    meanings = [(tuple(x["symbols"][:1]) or x["long_name"], x.get("units")) for x in axes]
    kinds = data.attrs["kind"] == "laplace", "A" in data, "S" in data, data.attrs["drive"]
    return data.attrs["energy_unit"], *kinds, *meanings


def _listed(option: str, given: Names) -> list[str]:
    if given is not None and not (isinstance(given, Sequence) and len(given)):
        raise InputError(f"{option} must be a name or a list of names, not {given!r}.")
    return [given] if isinstance(given, str) else list(given or ())


def _among(option: str, given: Names, present: Sequence[str]) -> list[str]:
    for name in (names := _listed(option, given)):
        if name not in present:
            choices = list(dict.fromkeys(present))
            advice = checks.suggestion(name, choices) if choices else "Leave that option out."
            raise InputError(f"{option}: this result has no {name!r}. {advice}")
    return names
