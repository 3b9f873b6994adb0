"""Read a run file's TOML into a document of nested dictionaries, and set dotted keys in it.

Files that went through a word processor are repaired first, wherever they can mean only one thing:
curly quotes, decimal commas, and names with accents but no quotes.
"""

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
from dynamics.inputs.text import NUMBER, may_group_thousands, plain, read_text, to_number

# This matches strings and comments, which stay as they are, and the three things to repair.
_TOKEN = re.compile(
    r"""(?P<untouched>\"\"\".*?\"\"\"|'''.*?'''|"(?:[^"\\\n]|\\.)*"|'[^'\n]*'|\#[^\n]*)"""
    r"""|[“„‘](?P<curly>[^"“”‘’\n]*)[”“’]"""
    rf"|(?<==)[ \t]*(?P<number>{NUMBER})(?=[ \t]*(?:[\n#}}]|,[ \t]*[^\W\d]|$))"
    r"|(?P<word>[\w-]+)",
    re.DOTALL,
)
# Setting one of these keys drops the keys listed beside it, which would contradict it.
_RIVALS = {
    "times": ("t_max", "points"),
    "t_max": ("times",),
    "band": ("bandwidth",),
    "bandwidth": ("band",),
    "file": ("rows",),
    "step": ("time_column",),
    "time_column": ("step",),
}
# In these tables the user chooses the keys, so a key there is a name and has no rivals.
NAMED_TABLES = ("sites", "gamma", "gates", "lever_arm", "charge", "spin")


def read_document(path: Path) -> dict[str, Any]:
    """Return the document in the run file at `path`."""
    text, guessed = read_text(path)
    if guessed:
        without_comments = _TOKEN.sub(lambda token: "" if token[0][0] == "#" else token[0], text)
        _vet_guessed_names(path, without_comments)
    return parse_document(text, str(path))


def parse_document(text: str, origin: str) -> dict[str, Any]:
    """Return the document in a TOML `text`. An error calls that text by the name `origin`."""
    try:
        return tomllib.loads(_TOKEN.sub(_repaired, text))
    except (ValueError, RecursionError) as error:
        where = re.search(r"at line (\d+)", str(error))
        lines = text.split("\n")
        line = f" The line reads: {lines[int(where[1]) - 1][:100]!r}." if where else ""
        raise InputError(
            f"{origin} is not valid TOML: {error}.{line} Each line is key = value, a [table] or a "
            '# comment; words and values with units go in quotes ("50 mK"), and decimals take a '
            "point."
        ) from None


def _repaired(token: re.Match[str]) -> str:
    """Return valid TOML for one match of `_TOKEN`."""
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
    """Refuse or warn of a file that is not UTF-8, if its `content` outside comments is not ASCII.

    It was read as Windows-1252. That is plausible for a few accents among Latin letters, and gets a
    warning. Anything else is likely to be another code page, and is refused.
    """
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
    """Return the value that a `--set` gives. A bare word or a number with a unit stays text."""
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
    """Return the parts of a dotted key. A part with a dot or a space in it goes in quotes."""
    return list(_parts(key))


@lru_cache(maxsize=256)  # A sweep sets the same keys at every point.
def _parts(key: str) -> tuple[str, ...]:
    key = re.sub(r"^bonds\[(\d+)\]", r"bonds.\1", plain(key).strip())
    part = r"""\s*(?:"([^"]*)"|'([^']*)'|([^."']+))\s*"""
    if not re.fullmatch(rf"{part}(?:\.{part})*", key):
        raise InputError(f"{key!r} is not a dotted key such as sites.dot.energy.")
    return tuple(quoted or single or bare.strip() for quoted, single, bare in re.findall(part, key))


def with_values(document: Mapping[str, Any], values: Mapping[str, Any]) -> dict[str, Any]:
    """Return a copy of the `document` in which each dotted key of `values` is set.

    Only the tables on the way to those keys are copied, and the rest is shared with the original.
    """
    changed = copy.copy(document) if isinstance(document, dict) else dict(document)
    paths = [split_key(key) for key in values]
    for path, (key, value) in zip(paths, values.items(), strict=True):
        table: Any = changed
        for depth, part in enumerate(path):
            place = _place(table, part, path, depth)
            if depth == len(path) - 1:
                is_a_name = depth > 0 and path[-2] in NAMED_TABLES
                for rival in () if is_a_name else _RIVALS.get(part, ()):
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
    """Return the index or key in `table` for this `part` of the `path`, which is `depth` deep."""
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
