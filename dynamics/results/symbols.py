"""Find the physicist's symbol for a run-file key. What follows an underscore is a subscript."""

from collections.abc import Sequence

_SYMBOLS = {
    "bias": "V",
    "energy": "ε",
    "U": "U",
    "zeeman": "E_Z",
    "field": "B",
    "g": "g",
    "rate": "γ",
    "dephasing": "γ_φ",
    "spin_flip": "γ_sf",
    "hopping": "τ",  # The usual t would be taken for the time.
    "phase": "φ",
    "gamma": "Γ",
    "kT": "kT",
    "mu": "μ",
    "bias_share": "η",
    "polarization": "p",
    "coherence": "c",
    "bandwidth": "W",
    "band_centre": "E_c",
}
_OF_WAVEFORM = {"omega": "ħΩ", "start": "t_start", "duration": "Δt", "period": "T", "phase": "φ"}


def symbol_of(path: Sequence[str], sites: int) -> str:
    """Return the symbol for the parts of a dotted key, or an empty text if it has none.

    For example, leads.L.gamma.dot gives "Γ_L". A site's name is added only if the device has
    several `sites`. The argument of a swept function gets a symbol too, if it is named like a key.
    """
    table = path[0]
    owner = ""  # the subscript that names the site, lead, bond or bath
    rest = list(path)
    if table == "gates" and len(path) > 1:
        return _of_waveform(f"V_{_electrode(path[1])}", path[2:])
    if table == "sites" and list(path[2:3]) == ["lever_arm"] and len(path) > 3:
        return f"α_{_electrode(path[3])}" + f",{path[1]}" * (sites > 1)
    if table in ("sites", "leads", "bonds", "baths") and len(path) > 2:
        owner = path[1]
        rest = rest[2:]
        if table == "bonds":
            owner = str(int(owner) + 1) if sites > 2 and owner.isdecimal() else ""
            owner = owner or ("12" if rest[0] == "U" else "")
        elif table == "sites" and sites == 1:
            owner = ""
        elif rest[0] == "gamma" and len(rest) > 1:
            site = rest.pop(1)
            owner += f",{site}" if sites > 1 else ""
    if rest[0] not in _SYMBOLS:
        return ""
    symbol = _SYMBOLS[rest[0]]
    if rest[0] == "field" and rest[1:2] in (["0"], ["1"], ["2"]):
        symbol += "_" + "xyz"[int(rest.pop(1))]
    return _of_waveform(_with_subscript(symbol, owner), rest[1:])


def _electrode(gate: str) -> str:
    """Return the subscript for a gate, which may be named like its voltage, as "Vg" or "V_g"."""
    return gate.removeprefix("V").lstrip("_") or "g"


def _of_waveform(symbol: str, keys: Sequence[str]) -> str:
    """Return the symbol for one of the `keys` of a waveform, such as "V_after" or "Δt"."""
    keys = [key for key in keys if not key.isdecimal()]  # A number picks a term of a sum.
    if not keys:
        return symbol
    return _OF_WAVEFORM.get(keys[0]) or _with_subscript(symbol, keys[0])


def _with_subscript(symbol: str, subscript: str) -> str:
    return symbol + ("," if "_" in symbol else "_") + subscript if subscript else symbol
