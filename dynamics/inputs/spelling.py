"""The units that a device can sensibly have, in the ways that people spell them."""

import re
import unicodedata

_PREFIXES = {
    "femto": "f",
    "pico": "p",
    "nano": "n",
    "micro": "µ",
    "mikro": "µ",
    "milli": "m",
    "kilo": "k",
    "mega": "M",
    "giga": "G",
    "tera": "T",
    "": "",
}
# For each kind and symbol: the prefixes that make sense, and its other names.
_BASES = {
    "time": {"s": ("fpnµm", "sec secs second seconds sek sekunde sekunden seconde secondes")},
    "energy": {
        "eV": ("pnµm", "electronvolt electronvolts"),
        "V": ("pnµm", "volt volts"),
        "K": ("nµm", "kelvin kelvins"),
        "Hz": ("kMGT", "hertz"),
        "Ha": ("m", "hartree hartrees eh e_h"),
        "Ry": ("m", "ryd rydberg rydbergs"),
        "cm⁻¹": ("", "cm^-1 cm**-1 cm^(-1) 1/cm /cm wavenumber wavenumbers"),
    },
    "field": {"T": ("nµm", "tesla teslas"), "G": ("mk", "gauss")},
    "angle": {"deg": ("", "° degree degrees"), "rad": ("", "radian radians")},
}


def usual_symbol(text: str, kind: str) -> str | None:
    """The symbol that `text` stands for in any letter case: mV for "MV" or "Millivolts"."""
    return _SYMBOLS[kind].get(_folded(text))


def _folded(text: str) -> str:
    text = unicodedata.normalize("NFKC", text).casefold().replace("−", "-")
    return re.sub(r"\s|-(?!1)|(?<=[a-z]{3})\.$", "", text)


def _spellings(kind: str) -> dict[str, str]:
    symbols: dict[str, str] = {}
    for base, (prefixes, names) in _BASES[kind].items():
        for word, prefix in _PREFIXES.items():
            if prefix in prefixes:
                for start in (word, prefix, *("u" * (prefix == "µ"))):
                    symbols |= {_folded(start + x): prefix + base for x in (base, *names.split())}
    return symbols


_SYMBOLS = {kind: _spellings(kind) for kind in _BASES}
