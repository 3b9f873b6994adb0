"""A run file as nested dictionaries: reading its TOML, and setting keys in it."""

import copy
import re
import tomllib
import warnings
from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any

from dynamics.checks import suggestion
from dynamics.errors import InputError
from dynamics.inputs.numbers import NUMBER, may_group_thousands, to_number
from dynamics.inputs.text import plain, read_text

_TOKEN = re.compile(
    r"""(?P<kept>\"\"\".*?\"\"\"|'''.*?'''|"(?:[^"\\\n]|\\.)*"|'[^'\n]*'|\#[^\n]*)"""
    r"""|[“„‘](?P<curly>[^"“”‘’\n]*)[”“’]"""
    rf"|(?<==)[ \t]*(?P<number>{NUMBER})(?=[ \t]*(?:[\n#}}]|,[ \t]*[^\W\d]|$))"
    r"|(?P<word>[\w-]+)",
    re.DOTALL,
)
# Setting the first of these drops the others, which would contradict it.
_RIVALS = {
    "times": ("t_max", "points"),
    "t_max": ("times",),
    "band": ("bandwidth",),
    "bandwidth": ("band",),
    "file": ("rows",),
    "step": ("time_column",),
    "time_column": ("step",),
}
# Tables whose keys the user chooses.
NAMED_TABLES = ("sites", "gamma", "gates", "lever_arm", "charge", "spin")


def read_document(path: Path) -> dict[str, Any]:
    text, guessed = read_text(path)
    if guessed:
        _vet_guessed_names(path, _TOKEN.sub(lambda x: "" if x[0][0] == "#" else x[0], text))
    return parse_document(text, str(path))


def parse_document(text: str, origin: str) -> dict[str, Any]:
    try:
        return tomllib.loads(_TOKEN.sub(_repaired, text))
    except (ValueError, RecursionError) as error:
        where = re.search(r"at line (\d+)", str(error))
        line = (
            f" The line reads: {text.split(chr(10))[int(where[1]) - 1][:100]!r}." if where else ""
        )
        raise InputError(
            f"{origin} is not valid TOML: {error}.{line} Each line is key = value, a [table] or a "
            '# comment; words and values with units go in quotes ("50 mK"), and decimals take a '
            "point."
        ) from None


def _repaired(token: re.Match[str]) -> str:
    """Valid TOML for what can only mean one thing."""
    if token["curly"] is not None:
        return f'"{token["curly"]}"'
    if (number := token["number"]) and not re.fullmatch(r"[-+]?\d+", number):
        if may_group_thousands(number):
            raise ValueError(f"the comma in {number} is ambiguous")
        return token[0] if number.endswith(",") else f" {to_number(number)!r}"
    if token["word"] and not token["word"].isascii():
        return f'"{token["word"]}"'
    return token[0]


def _vet_guessed_names(path: Path, content: str) -> None:
    """In comments the code page does not matter. In names, only Western accents are likely."""
    words = [
        word
        for word in re.findall(r"[^][\s'\"“”„‘’.,={}]+", content)
        if not re.sub("[µ–]", "", word).isascii()
    ]
    for word in words:
        if re.search(r"[^\x00-\x7f]{3}", word) or not re.search("[A-Za-z]", word):
            raise InputError(
                f"{path} is not UTF-8, and its code page is ambiguous: read as Windows-1252, one "
                f"name would be {word!r}. Save the file with the encoding UTF-8."
            )
    if words:
        warnings.warn(
            f"{path} is not UTF-8 and was read as Windows-1252. If {words[0]!r} looks wrong, save "
            "the file as UTF-8.",
            stacklevel=2,
        )


def parse_value(text: str) -> Any:
    """A TOML value; a bare word or a number with a unit is taken as text."""
    text = plain(text).strip()
    try:
        document = parse_document(f"value = {text}", "The value")
    except InputError:
        if text.startswith(("[", "{", '"', "'")) or not text:
            raise InputError(
                f"{text!r} is not a TOML value; check its brackets and quotes."
            ) from None
        return text
    return document["value"] if len(document) == 1 else text


def split_key(key: str) -> list[str]:
    """The parts of a dotted key. A part with a dot or a space in it goes in quotes."""
    return list(_parts(key))


@lru_cache(maxsize=256)  # a sweep sets the same keys at every point
def _parts(key: str) -> tuple[str, ...]:
    key = re.sub(r"^bonds\[(\d+)\]", r"bonds.\1", plain(key).strip())
    part = r"""\s*(?:"([^"]*)"|'([^']*)'|([^."']+))\s*"""
    if not re.fullmatch(rf"{part}(?:\.{part})*", key):
        raise InputError(f"{key!r} is not a dotted key such as sites.dot.energy.")
    return tuple(quoted or single or bare.strip() for quoted, single, bare in re.findall(part, key))


def with_values(document: Mapping[str, Any], values: Mapping[str, Any]) -> dict[str, Any]:
    """A copy of `document` with each dotted key set; what is not on their paths is shared."""
    changed = copy.copy(document) if isinstance(document, dict) else dict(document)
    paths = [split_key(key) for key in values]
    for path, (key, value) in zip(paths, values.items(), strict=True):
        table: Any = changed
        for depth, part in enumerate(path):
            place = _place(table, part, path, depth)
            if depth == len(path) - 1:
                for rival in () if depth and path[-2] in NAMED_TABLES else _RIVALS.get(part, ()):
                    if [*path[:-1], rival] not in paths:
                        table.pop(rival, None)
                table[place] = value
                break
            inner = table[place] if isinstance(table, list) else table.get(place, {})
            if not isinstance(inner, Mapping | list | tuple):
                raise InputError(
                    f"Cannot set {key}: {'.'.join(path[: depth + 1])} is a single value here. "
                    "Set that key as a whole."
                )
            table[place] = list(inner) if isinstance(inner, tuple) else copy.copy(inner)
            table = table[place]
    return changed


def _place(table: Any, part: str, path: list[str], depth: int) -> Any:
    parent = ".".join(path[:depth])
    if isinstance(table, list):
        if not (part.isdecimal() and int(part) < len(table)):
            raise InputError(f"{parent}.{part}: the entries of {parent} are 0 to {len(table) - 1}.")
        return int(part)
    if parent in ("sites", "leads", "baths") and len(path) > 2 and part not in table:
        raise InputError(
            f"{'.'.join(path)}: there is no {parent}.{part}. {suggestion(part, table)}"
        )
    return part
