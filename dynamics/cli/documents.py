"""Find the run file that a command was given, apply `--set`, and check its keys."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from dynamics import checks
from dynamics.errors import InputError
from dynamics.inputs.document import parse_document, parse_value, read_document, with_values
from dynamics.inputs.schema import check_keys

_EXAMPLES = Path(__file__).parent / "examples"


def example(name: str | None) -> str:
    """The text of a built-in run file, or a list of them all."""
    texts = {path.stem: path.read_text("utf-8") for path in sorted(_EXAMPLES.glob("*.toml"))}
    if name is not None:
        return texts[checks.one_of("example", name, texts)]
    return "".join(f"{stem:12}{text.splitlines()[0].lstrip('#')}\n" for stem, text in texts.items())


def checked(path: Path | None, settings: Sequence[str]) -> tuple[dict[str, Any], Path]:
    """The document, and the folder that its file names are relative to."""
    path = path or _EXAMPLES / "quench.toml"
    if path.suffix == ".nc":
        from dynamics.files.netcdf import stored_input

        document = parse_document(stored_input(path), str(path))
        if _describes_python(document):
            raise InputError(
                f"{path} was made from Python objects, or continues another device's run, and a "
                "run file can say neither. Repeat it with the script or commands that made it."
            )
    else:
        document = read_document(path)
    values = dict(assignment("--set", setting) for setting in settings)
    document = with_values(document, {key: parse_value(text) for key, text in values.items()})
    check_keys(document)
    return document, path.parent


def last_time(document: dict[str, Any]) -> str:
    """That of the run, as it was typed."""
    run = document.get("run", {})
    return str(run["times"][-1] if "times" in run else run.get("t_max", ""))


def _describes_python(value: Any) -> bool:
    """`record_input` puts what no run file can say under the key "python"."""
    if isinstance(value, list):
        return any(map(_describes_python, value))
    if not isinstance(value, dict):
        return False
    described = value.get("python")
    is_description = isinstance(described, str) or (
        isinstance(described, dict) and "H" in described
    )
    return is_description or any(map(_describes_python, value.values()))


def assignment(flag: str, text: str) -> tuple[str, str]:
    """KEY and VALUE of KEY=VALUE; a quoted part of the key may itself hold an equals sign."""
    for place, character in enumerate(text):
        if character == "=" and place and text[:place].count('"') % 2 == 0:
            return text[:place].strip(), text[place + 1 :]
    raise InputError(f"{flag} needs KEY=VALUE, such as sites.dot.energy=1, not {text!r}.")
