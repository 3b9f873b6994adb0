"""The names and units that the text above a table's numbers gives to its columns.

A column is described in one of three ways: by a line with one cell for each column, by a numbered
description such as "Column 2: Bias (V)", or by a phrase such as "bias in V". Whatever stands where
a unit would stand is kept, understood or not, so that it can be refused rather than dropped.
"""

import csv
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from dynamics.inputs.quantities import usual_symbol
from dynamics.inputs.text import is_number

AXIS_NAMES = {
    "time": ("t", "time", "times", "zeit", "temps", "tiempo", "tempo", "tijd", "时间", "время"),
    "energy": ("ω", "omega", "e", "energy", "energie"),
}
INDEX_NAMES = ("index", "idx", "sample", "samples", "sequence", "point", "nr", "no", "row", "#")
CHANNEL_NAME = re.compile(r"(ch|chan|channel|kanal|c|ai|math|trace)[ _]?(\d+|[a-d]\b)|ampl\b", re.I)
# These words name an axis, or the values, without saying which quantity that is.
_ANY_AXIS = ("x", "w", "horizontal")
_ANY_VALUES = ("y", "vertical", "value", "values", "voltage", "voltages", "amplitude", "data")
_VALUE_NAMES = (*_ANY_VALUES, "v", "u", "bias", "gate", "signal", "spannung", "tension", "field")
_FIRST_COLUMN_NAMES = (*_ANY_AXIS, *AXIS_NAMES["time"], *AXIS_NAMES["energy"])

_COMMENT_MARK = re.compile(r"\s*(?:#+|%+|!+|//)(?![,;])")
_ROUND_BRACKETS = str.maketrans("[{<【〔〈《]}>】〕〉》−", "((((((()))))))-", "$\\")
_BRACKET = r"\((?:[^()]|\([^()]*\))*\)"
# A bracket or a slash may hold one of these without its being a unit, as in V(t) or "V (gate)".
_QUALIFIER = re.compile(
    r"|-+|\d|[tωewlr]|omega|time|[ad]c|sd|ch ?\d|raw|set|measured|applied|smoothed|gate|bias|source"
    r"|value|drain|dot|(left|right)( lead| gate)?",
    re.IGNORECASE,
)
# These can only be units, though none that suits a table: mA, mVpp, or µV whose µ was lost.
_FOREIGN_UNIT = re.compile(
    r"[fpnuμmk](A|W|T|Ohm|Ω)|[kMG]e?V|dBm?|[uμm]?V(pp|rms|p)|au|arb|minutes?|hours?|ticks|samples"
    r"|[nuμm](s|e?V)[A-Za-z]|\S?[^\w\s]\S?(e?V|s)|[^\x00-\x7f]{1,2}(e?V|s)|[^\x00-\x7f]?[秒伏]"
    r"|(?i:counts|codes?|lsb|amps|amperes?)"
)
_POWER_OF_TEN = re.compile(r"(?:[×*·]|\bx)\s*1(?:0|e)\S*|\b(?:1e|10\^)\S+", re.IGNORECASE)
_NUMBERED_COLUMN = re.compile(
    r"\bcol(?:umn)?\.?\s*#?(\d+)\s*(?:[:=-]|\sis\s|$)|^(\d+)[:.)]\s", re.I
)
_AGAINST = r"vs\.?|versus|against|over|as a function of"
_LONGEST_PROSE = 500  # characters; this bounds the time that the patterns below can take


@dataclass
class Heading:
    """What the header says of one column."""

    labels: list[str] = field(default_factory=list)  # as written, with the likeliest name first
    units: list[str] = field(default_factory=list)  # the statement nearest to the numbers first

    @property
    def label(self) -> str:
        return self.labels[0] if self.labels else ""

    @property
    def unit(self) -> str:
        return self.units[0] if self.units else ""

    @property
    def words(self) -> list[str]:
        """The words of the label in lower case, without digits or anything in brackets."""
        return _words(self.label)

    def add(self, label: str, unit: str) -> None:
        self.labels += [label] if label else []
        self.units += [unit] if unit else []


def read_headings(
    lines: Sequence[str], separator: str, width: int, places: Sequence[int]
) -> tuple[list[Heading], list[str]]:
    """Return a heading for each column, and the lines that gave no heading a unit.

    Args:
        lines: The text above the numbers.
        separator: The character between the cells of a row.
        width: The number of cells in a row, empty ones included.
        places: The places, from 0, of the columns that hold anything.
    """
    headings = [Heading() for _ in range(width)]
    descriptions, other_lines = _numbered_descriptions(lines)
    cut_lines = {n: _cut_heading(x, separator, width, places) for n, x in enumerate(other_lines)}
    rows = {n: cells for n, cells in cut_lines.items() if cells and not _is_setting(cells, places)}
    unit_row = _find_unit_row(rows, places)
    used_lines = set()
    has_names = False
    for n in reversed(rows):
        # Origin writes a row of comments below its row of units, which is not to be read.
        is_below_units = n > unit_row >= 0 and unit_row - 1 in rows
        if n == unit_row:
            for heading, cell in zip(headings, rows[n], strict=True):
                heading.add("", _unit_in_unit_row(cell))
        elif is_below_units or _is_in_another_order(rows[n], headings):
            continue
        elif _heads_columns(other_lines[n], [rows[n][place] for place in places], has_names):
            has_names = True
            for heading, cell in zip(headings, rows[n], strict=True):
                heading.add(cell, unit_in_label(cell))
        else:
            continue
        used_lines.add(n)
    for place, (label, unit) in descriptions.items():
        if place < width:
            headings[place].add(label, unit or unit_in_label(label))
    # The last lines may name the columns without any sign of it, so `column` can match them too.
    for n in reversed(list(rows)[-3:]):
        for heading, cell in zip(headings, rows[n], strict=True):
            is_name = n != unit_row or cell.lower() in INDEX_NAMES
            heading.add(cell if is_name and cell not in heading.labels else "", "")
    return headings, [line for n, line in enumerate(other_lines) if n not in used_lines]


def units_in_phrases(
    lines: Sequence[str], heading: Heading, kind: str, is_axis: bool, is_alone: bool
) -> list[str]:
    """Return the units that phrases such as "time in ns" or "bias (V)" give to one column.

    A phrase counts if it names the column, or if it names the column's role. A word such as
    "bias" names the role of the values only if the column `is_alone` in that role.
    """
    if is_axis:
        role_words = {*_ANY_AXIS, *AXIS_NAMES[kind]}
    else:
        role_words = set(_VALUE_NAMES if is_alone else _ANY_VALUES)
    start = rf"(?:^|[,;:.(]\s*|\b(?:and|with|{_AGAINST})\s+)(?:the\s+)?"
    phrase = start + r"(\w[\w -]{0,30}?)(?:\s+in\s+|\s*[(/:=]\s*)(?=([^\s(),;]+))"
    by_name = []
    by_role = []
    for line in lines:
        for match in _overlapping_matches(phrase, _as_prose(line)):
            unit = match[2].rstrip(".")
            subject = set(_words(match[1])) - {"axis", "unit", "units"}
            if not usual_symbol(unit, kind):
                continue
            if match[1].casefold() == without_unit(heading.label).casefold():
                by_name.append(unit)
            elif subject <= role_words and _words(match[1]):
                by_role.append(unit)
    return by_name or by_role


def declared_unit(lines: Sequence[str], kind: str) -> str | None:
    """Return a unit of this kind that the text declares without tying it to a column."""
    pattern = r"(\(|\bin\s|\bunits?\b(?:\s+(?:are|is|of))?\W+|_)\s*([^\s(),;._]+)"
    for line in lines:
        prose = _as_prose(line)
        for match in re.finditer(pattern, prose, re.IGNORECASE):
            # A lone letter that is attached to a word may be a subscript, or as in "I(V)" an
            # argument, or as in "row(s)" a plural.
            attached_to = re.split(r"\W", prose[: match.start()])[-1] if match[1] in "(_" else ""
            is_volt = match[2] == "V" and match[1] != "_" and len(attached_to) != 1
            is_clear = len(match[2]) > 1 or is_volt or (match[2] == "s" and not attached_to)
            if is_clear and usual_symbol(match[2], kind):
                return match[2]
    return None


def mentioned_unit(lines: Sequence[str], kind: str) -> str | None:
    """Return any unit of this kind in the text that does not belong to a number, as in "5 ns"."""
    for line in lines:
        prose = re.sub(r"(?<![^\W\d])\d\s*[^\W\d]+", "", _as_prose(line))
        for word in re.findall(r"[^\W\d_]{2,}", prose):
            if usual_symbol(word, kind) and word.lower() not in ("second", "us"):
                return word
        if re.search(r"\w[\s_/]V\b(?!\s*[=\w])", prose) and usual_symbol("V", kind):
            return "V"
    return None


def unit_in_label(label: str) -> str:
    """Return the unit in a label such as "t (ns)", "t/ns", "t in ns" or "t_ns", if it has one."""
    label = _normalized(label)[:_LONGEST_PROSE]
    outside_brackets = re.sub(_BRACKET, " ", label)
    if power := _POWER_OF_TEN.search(outside_brackets):
        return power[0]
    marked = [re.sub(r"(?i)^in\s+", "", x[1:-1].strip()) for x in re.findall(_BRACKET, label)]
    trailing = re.search(r"(?i)\S(?:\s+in\s+(?:units of\s+)?|\s*/\s*)(\S.*)", outside_brackets)
    if trailing:
        marked.append(trailing[1].strip())
    marked = [text for text in marked if not _QUALIFIER.fullmatch(text)]
    suffix = "" if trailing and marked else _unit_in_name(outside_brackets)
    return next(filter(is_unit, [*marked, suffix]), marked[-1] if marked else suffix)


def without_unit(label: str) -> str:
    """Return the name in a label: "V" for "V (mV)", "V/mV", "V in mV" and "V_mV"."""
    name = re.sub(r"(\s*[(\[/]|\s+in\s).*", "", label)
    unit = unit_in_label(label)
    return name.removesuffix(unit).rstrip(" _.,") if name == label and name != unit else name


def ends_in_lone_letter(heading: Heading) -> bool:
    """Return whether the column's only unit is the last letter of its name, as in "delta_V"."""
    is_suffix = re.search(r"\w[\s_.-]+[A-Za-z]$", heading.label) is not None
    is_marked = re.search(r"\sin\s+\S$", heading.label) is not None
    return is_suffix and not is_marked and heading.units == [heading.label[-1]]


def is_unit(text: str) -> bool:
    """Return whether `text` is a unit that a table can have. Alone, T and G are taken for names."""
    kinds = ("time", "energy", "field") if len(text) > 1 else ("time", "energy")
    return any(usual_symbol(text, kind) for kind in kinds)


def is_comment(line: str) -> bool:
    return line.lstrip().startswith(("#", "%", "!", "//"))


def uncommented(line: str) -> str:
    """Return the line without its leading comment mark. In "#,t,V", the # is a column's name."""
    mark = _COMMENT_MARK.match(line)
    return line[mark.end() :].lstrip(" ") if mark else line


def split_cells(line: str, separator: str) -> list[str]:
    """Cut a line at each `separator` outside quotes, and keep the empty cells."""
    cells = line.split(separator)
    if '"' in line:
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error:
            cells = [line]
    return [cell.strip().strip("\"'").strip() for cell in cells]


def _cut_heading(line: str, separator: str, width: int, places: Sequence[int]) -> list[str]:
    """Return one cell for each column, or nothing if the line cannot be cut into so many."""
    line = uncommented(line)
    if prefix := re.match(r"(?i)(columns?|variables|(units?)) ?[:=]\s*", line):
        cells = _cut_heading(line[prefix.end() :][:_LONGEST_PROSE], separator, width, places)
        # Brackets mark a lone V as a unit.
        return [f"({cell})" if prefix[2] and is_unit(cell) else cell for cell in cells]
    if re.search(rf"\s(?:{_AGAINST})\s", line) and not re.search(r"[,;\t]", line):
        return []  # "V against t" names the quantities in another order than the columns.
    if separator != " ":
        cells = split_cells(line, separator)
        # Some oscilloscopes add their settings to the right of the names.
        extra_cell = r"(?i)|comments?|remarks?|notes?|start|increment|.*=.*"
        extras = [x for x in cells[width:] if not re.fullmatch(extra_cell, x)]
        has_no_more = all(map(is_number, extras)) and (width > 1 or not extras or is_unit(cells[0]))
        is_aligned = len(cells) > places[-1] and has_no_more
        if is_aligned and (any(cells[place] for place in places[1:]) or len(places) == 1):
            return [*cells, *[""] * width][:width]
    for cells in _ways_to_cut(_normalized(line)):
        cells = [cell.strip(" \"',;") for cell in cells]
        if len(cells) == len(places):
            by_place = dict(zip(places, cells, strict=True))
            return [by_place.get(place, "") for place in range(width)]
        # Empty columns may have names too, unless those are the rest of the last column's name.
        if len(cells) == width and separator != " ":
            units = [unit_in_label(cell) for cell in cells[places[-1] :]]
            if units[0] or not (any(units) or is_unit(cells[-1])):
                return cells
    return []


def _ways_to_cut(line: str) -> Iterator[list[str]]:
    """Yield the cells that a heading could have if it is not separated as the rows are."""
    for separator in (";", "\t", r"\|", ",", r"\s{2,}(?!\s*\()"):
        cells = re.split(rf"{separator}(?![^()]*\))", line.rstrip())
        if len(cells) > 1:
            yield cells
            yield [cell for cell in cells if cell.strip()]
    if all(map(_may_be_in_unit_row, line.split())):
        yield line.split()
    if '"' in line:
        yield split_cells(line.strip(), " ")
    line = line.replace('"', "")[: 4 * _LONGEST_PROSE]
    yield re.findall(rf"{_BRACKET}|[^\s(/]+(?:\s*{_BRACKET}|\s*/\s*\S+|\s+(?i:in)\s+\S+)?", line)
    # The remaining ways allow names of several words, each of which is closed by a unit.
    for label in (rf"[^()]+{_BRACKET}", r"\S.*?\s(?i:in)\s+\S+"):
        cells = re.findall(label, line)
        # A separator inside a name shows that two names have been run together.
        inner_separator = r"[;,\t]" if len(cells) > 2 else ";"
        if len(cells) > 1 and not any(
            re.search(inner_separator, cell.strip(" ;,\t")) for cell in cells
        ):
            yield cells
    words = line.split()
    if len(words) % 2 == 0 and all(map(is_unit, words[1::2])):
        yield [" ".join(pair) for pair in zip(words[::2], words[1::2], strict=True)]


def _is_setting(cells: list[str], places: Sequence[int]) -> bool:
    """Return whether a line that happens to fit the columns reads "Date:,…" or "Points,8"."""
    first_cell = cells[places[0]]
    if first_cell.endswith((":", "=")) or first_cell.startswith("***"):
        return True
    if any(re.match(r"\d+[:/.-]\d+[:/.-]?\d", cells[place]) for place in places):
        return True
    has_unit = any(is_unit(unit_in_label(cell)) for cell in cells)
    if not has_unit and any(re.search(r"=\s*[-+]?\d", cells[place]) for place in places):
        return True
    # Channels are often named by their numbers, as in "x-axis,1,2".
    is_heading = is_unit(unit_in_label(first_cell)) or first_word(first_cell) in _FIRST_COLUMN_NAMES
    return any(is_number(cells[place]) for place in places) and not is_heading


def _find_unit_row(rows: dict[int, list[str]], places: Sequence[int]) -> int:
    """Return the key of the last row that holds units and no names, or −1 if there is none."""
    for n in reversed(rows):
        cells = [_normalized(rows[n][place]) for place in places]
        bare_cells = [cell.strip("()") for cell in cells]
        if first_word(cells[0]) in AXIS_NAMES["time"] or re.match(r"\w ", cells[0]):
            continue
        # Among several plain words with no names above them, "second" is just another name.
        may_be_units = n - 1 in rows or len(cells) < 3 or all(map(_may_be_in_unit_row, cells))
        if may_be_units and any(usual_symbol(cell, "time") for cell in bare_cells):
            return n
        if is_unit(bare_cells[0]) and len(cells[0]) > 1:
            return n
        # Alone, V names a column. It is the volt only below a row of names.
        if n - 1 in rows and any(cells) and all(map(_may_be_in_unit_row, cells)):
            name_above = rows[n - 1][places[0]]
            names_values = first_word(name_above) in _VALUE_NAMES or CHANNEL_NAME.match(name_above)
            if len(cells) > 1 or cells[0] == "-" or names_values or name_above.isidentifier():
                return n
    return -1


def _may_be_in_unit_row(cell: str) -> bool:
    is_placeholder = cell.strip("-") == "" or cell.lower() in INDEX_NAMES
    is_foreign = _FOREIGN_UNIT.fullmatch(cell) or cell in ("A", "%", "1")
    return bool(is_placeholder or is_unit(cell) or is_foreign or re.fullmatch(_BRACKET, cell))


def _unit_in_unit_row(cell: str) -> str:
    unit = _normalized(cell).removeprefix("(").removesuffix(")")
    if (_QUALIFIER.fullmatch(unit) and unit != "T") or unit.lower() in INDEX_NAMES:
        return ""
    return unit_in_label(cell) if not is_unit(unit) and is_unit(unit_in_label(cell)) else unit


def _is_in_another_order(cells: list[str], headings: list[Heading]) -> bool:
    """Return whether a line mentions a named column in another place, as a sentence may."""
    names = [without_unit(heading.label) for heading in headings]
    return any(
        name and name in names and name != names[place]
        for place, name in enumerate(map(without_unit, cells))
    )


def _heads_columns(line: str, cells: list[str], has_names: bool) -> bool:
    """Return whether a line that fits the columns describes them, and is not a title or remark.

    Above the line that names the columns, a line must show it in its first cell.
    """
    units = [unit_in_label(cell) for cell in cells]
    names_an_axis = [first_word(cell) in _FIRST_COLUMN_NAMES for cell in cells]
    if len(cells) == 1 and (names_an_axis[0] or usual_symbol(units[0], "time")):
        # Above a lone column of values, "# time in ns" speaks of the step.
        return not is_comment(line) or bool(usual_symbol(units[0], "energy"))
    if has_names:
        return names_an_axis[0] or is_unit(units[0])
    return not is_comment(line) or any(names_an_axis) or any(map(is_unit, units))


def _numbered_descriptions(lines: Sequence[str]) -> tuple[dict[int, list[str]], list[str]]:
    """Return the label and unit of each column that is described by number, and the other lines."""
    descriptions: dict[int, list[str]] = {}
    other_lines = []
    description = None
    for line in lines:
        text = uncommented(line).strip().strip(",;")[:_LONGEST_PROSE]
        marks = list(_NUMBERED_COLUMN.finditer(text))
        detail = re.fullmatch(r"(?i)(?:(name|label|title)|units?)\s*[:=]\s*(.*)", text)
        if marks and marks[0].start() == 0:
            ends = [*(mark.start() for mark in marks[1:]), len(text)]
            for mark, end in zip(marks, ends, strict=True):
                description = [text[mark.end() : end].strip(" \t,;\"'"), ""]
                descriptions[int(mark[1] or mark[2])] = description
        elif description and detail:
            description[0 if detail[1] else 1] = detail[2].strip(" \"'")
        else:
            other_lines.append(line)
    first_number = 0 if 0 in descriptions else 1
    return {number - first_number: x for number, x in descriptions.items()}, other_lines


def _unit_in_name(name: str) -> str:
    """Return the unit at the end of a name such as time_ns, "Gate milli volts" or BiasMV."""
    # A unit that follows a number belongs to that number, as in "measured at 20 mK".
    name = re.sub(r"(\b(at|to|of|with|for|by)|[@=])\s*[-+]?[\d.,]+\s*[^\W\d]+", "", name)
    name = re.sub(r"(?<![^\W_])\d[\d.,]* ?(m?K|[fpnuμm]?s)\b", "", name)
    words = [word for word in re.split(r"[\s_.,:=]+|-(?!1)", name) if word]
    if len(words) == 1:
        joined = re.match(r"(?i)(time|voltage|bias|energy|ch\d+)((?<=\d).+|..+)", words[0])
        joined = joined or re.fullmatch(r"(\w{2,}?)([munp]e?V|[munp]s(?<=[A-Z\d].s))", words[0])
        words = list(joined.groups()) if joined else ["", words[0]] * (len(words[0]) > 1)
    if not words:
        return ""
    # A lone letter is more often a subscript, as in V_s or E_k.
    if words[0].lower() in ("b", "bx", "by", "bz", "field"):
        letters = "TG"
    elif words[0].lower() in (*_VALUE_NAMES, *AXIS_NAMES["energy"], "mu"):
        letters = "vVK"
    else:
        letters = "vVKsS"
    last_two_words = [" ".join(words[-2:])] if len(words) > 2 else []
    for word in [*last_two_words, *reversed(words[1:])]:
        if word in letters if len(word) == 1 else is_unit(word):
            return word
        if _FOREIGN_UNIT.fullmatch(word):
            return word
    return ""


def _overlapping_matches(pattern: str, text: str) -> Iterator[re.Match[str]]:
    """Yield a match for each place where one starts, since "Units: t in ns" holds two phrases."""
    compiled = re.compile(pattern, re.IGNORECASE)
    start = 0
    while match := compiled.search(text, start):
        yield match
        start = match.start() + 1


def _as_prose(line: str) -> str:
    return re.sub("[\"']", "", _normalized(uncommented(line))).strip()[:_LONGEST_PROSE]


def _normalized(text: str) -> str:
    return unicodedata.normalize("NFKC", text).translate(_ROUND_BRACKETS)


def _words(label: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", _normalized(label).partition("(")[0].lower())


def first_word(label: str) -> str:
    return next(iter(_words(label)), "")
