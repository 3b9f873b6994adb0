"""What the text above a table's numbers says of its two columns."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from dynamics.inputs.spelling import usual_symbol

AXIS_NAMES = {
    "time": ("t", "time", "times", "zeit", "temps", "tiempo", "tempo"),
    "energy": ("ω", "omega", "e", "energy", "energie"),
}
_FIRST_NAMES = ("x", "w", "horizontal", *AXIS_NAMES["time"], *AXIS_NAMES["energy"])
_SECOND_NAMES = ("y", "v", "vertical", "voltage", "bias", "gate", "value", "amplitude")
_BRACKETS = str.maketrans("[{<【〔〈《]}>】〕〉》", "((((((()))))))", "\"'$\\")
_BRACKET = r"\((?:[^()]|\([^()]*\))*\)"
# What a bracket or a slash may hold without being a unit.
_REMARK = re.compile(
    r"|-|\d|[tωewlr]|omega|time|[ad]c|sd|ch ?\d|raw|set|measured|applied|smoothed|gate|bias|source"
    r"|value|drain|dot|(left|right)( lead| gate)?",
    re.IGNORECASE,
)
# The end of a name that can only be a unit, though none that suits: mA, mVpp, or µV with a lost µ.
_FOREIGN_UNIT = re.compile(
    r"[fpnuμmk](A|W|T|Ohm|Ω)|[kMG]e?V|dBm?|[uμm]?V(pp|rms|p)|au|arb|minutes?|hours?|ticks|samples"
    r"|[nuμm](s|e?V)[A-Za-z]|\S?[^\w\s]\S?(e?V|s)|[^\x00-\x7f]{1,2}(e?V|s)|[^\x00-\x7f]?[秒伏]"
)
_SCALED = re.compile(r"(?:[×*·]|\bx)\s*1(?:0|e)\S*|\b(?:1e|10\^)\S+", re.IGNORECASE)


class Heading(NamedTuple):
    name: str = ""  # its first word, in lower case
    unit: str = ""  # whatever stands where a unit would, understood or not


def read_headings(lines: Sequence[str]) -> tuple[Heading, Heading]:
    """The nearest line that gives a column's name or unit counts; titles give neither."""
    first, second, nearest = Heading(), Heading(), True
    for line in reversed(lines):
        left, right = _headings(_cleaned(line))
        is_comment = line.lstrip().startswith(("#", "%", "!", "//"))
        if (
            (nearest and not is_comment and left.name and right.name)
            or left.name in _FIRST_NAMES
            or is_unit(left.unit)
            or (not left.name and right.unit)
            or (nearest and (right.name in _FIRST_NAMES or is_unit(right.unit)))
        ):
            first = Heading(first.name or left.name, first.unit or left.unit)
            second = Heading(second.name or right.name, second.unit or right.unit)
            nearest = nearest and not (left.name and right.name)
    return first, second


def stray_unit(lines: Sequence[str], kind: str) -> str | None:
    """A unit of this kind that the text declares, wherever it does."""
    pattern = r"(?:\(|\bin\s|\bunits?\b(?:\s+(?:are|is|of))?\W+|_)\s*([^\s(),;._]+)"
    found = (word for line in lines for word in re.findall(pattern, _cleaned(line), re.IGNORECASE))
    return next((word for word in found if len(word) > 1 and usual_symbol(word, kind)), None)


def _cleaned(line: str) -> str:
    line = unicodedata.normalize("NFKC", line).translate(_BRACKETS).replace("−", "-")
    return re.sub(r"^[#%!/ ]*((columns?|units?) ?[:=]\s*)?", "", line, flags=re.IGNORECASE)


def _headings(line: str) -> tuple[Heading, Heading]:
    alone = re.fullmatch(
        r"(\w+)(?:[- ]axis)?(?:[ _]units? ?[:=,;\t]\s*| in | ?(?=\()|: ?)"
        r"(\([^()]*\)|[^\s(),;]+)\W*",
        line,
        re.IGNORECASE,
    )
    if alone and is_unit(unit := alone[2].strip("()")):
        if alone[1].lower() in _FIRST_NAMES:
            return Heading(unit=unit), Heading()
        if alone[1].lower() in _SECOND_NAMES:
            return Heading(), Heading(unit=unit)
    if not (columns := _columns(line)):
        return Heading(), Heading()
    left, right = (column.strip() for column in columns)
    # In a row of units, V is the volt. Anywhere else it names the column.
    if left in ("", "-") or usual_symbol(left, "time") or (len(left) > 1 and is_unit(left)):
        units = (x.strip("()") for x in (left, right))
        left, right = ("" if _REMARK.fullmatch(x) else x for x in units)
        return Heading(unit=left), Heading(unit=right)
    return _heading(left), _heading(right)


def _columns(line: str) -> list[str]:
    for separator in (";", "\t", r"\|", ",", r"\s{2,}(?!\s*\()"):
        columns = re.split(rf"{separator}(?![^()]*\))", line.rstrip())
        if len(columns) > 2:
            columns = [column for column in columns if column.strip()]
        if len(columns) == 2:
            return columns
    for columns in (
        re.findall(rf"{_BRACKET}|[^\s(/]+(?:\s*{_BRACKET}|\s*/\s*\S+|\s+(?i:in)\s+\S+)?", line),
        re.findall(rf"[^()]+{_BRACKET}", line),
        re.findall(r"\S.*?\s(?i:in)\s+\S+", line),
    ):
        if len(columns) == 2:
            return columns
    words = line.split()
    if len(words) == 4 and is_unit(words[1]) and is_unit(words[3]):
        return [" ".join(words[:2]), " ".join(words[2:])]
    return []


def _heading(column: str) -> Heading:
    name = re.match(r"[^\w(]*([^\W\d_]*)", column)
    return Heading(name[1].lower() if name else "", _unit(column))


def _unit(column: str) -> str:
    outside = re.sub(_BRACKET, " ", column)
    if scaled := _SCALED.search(outside):
        return scaled[0]
    marked = [re.sub(r"(?i)^in\s+", "", x[1:-1].strip()) for x in re.findall(_BRACKET, column)]
    if after := re.search(r"(?i)\S(?:\s+in\s+(?:units of\s+)?|\s*/\s*)(\S.*)", outside):
        marked.append(after[1].strip())
    marked = [text for text in marked if not _REMARK.fullmatch(text)]
    named = "" if after and marked else _unit_in_name(outside)
    return next(filter(is_unit, [*marked, named]), marked[-1] if marked else named)


def _unit_in_name(name: str) -> str:
    """The end of a name such as time_ns, "Gate milli volts" or BiasMV."""
    words = [word for word in re.split(r"[\s_.,:=]+|-(?!1)", name) if word]
    if len(words) == 1:
        glued = re.match(r"(?i)(time|voltage|bias|energy|ch\d+)((?<=\d).+|..+)", words[0])
        words = list(glued.groups()) if glued else ["", words[0]] * (len(words[0]) > 1)
    # A lone letter is more often a subscript, as in V_s or E_k.
    is_energy = bool(words) and words[0].lower() in (*_SECOND_NAMES, *AXIS_NAMES["energy"], "mu")
    letters = "vVK" if is_energy else "vVKsS"
    for word in [" ".join(words[-2:])] * (len(words) > 2) + words[:0:-1]:
        if (is_unit(word) and (len(word) > 1 or word in letters)) or _FOREIGN_UNIT.fullmatch(word):
            return word
    return ""


def is_unit(text: str) -> bool:
    return any(usual_symbol(text, kind) for kind in ("time", "energy")) or _is_field(text)


def _is_field(text: str) -> bool:
    """Alone, T and G are more often names."""
    return len(text) > 1 and usual_symbol(text, "field") is not None
