"""Find the run file that a command was given, apply `--set`, and check its keys.

A document is a run file as nested dictionaries, before any of its values is converted. Nothing here
needs the numerics.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from dynamics import checks
from dynamics.errors import InputError
from dynamics.inputs.document import parse_document, parse_value, read_document, with_values
from dynamics.inputs.schema import check_keys

_EXAMPLES = Path(__file__).parent / "examples"


def example(name: str | None) -> str:
    """Return the text of the built-in run file of this `name`, or else a list of them all."""
    texts = {path.stem: path.read_text("utf-8") for path in sorted(_EXAMPLES.glob("*.toml"))}
    if name is not None:
        return texts[checks.one_of("example", name, texts)]
    return "".join(f"{stem:12}{text.splitlines()[0].lstrip('#')}\n" for stem, text in texts.items())


def checked(path: Path | None, settings: Sequence[str]) -> tuple[dict[str, Any], Path]:
    """Return the document at `path`, and the folder that its file names are relative to.

    `path` may also be a result file, which stores its input. Without it, the built-in quench is
    taken. Each of the `settings` is a KEY=VALUE of `--set`.
    """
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
    """Return the run's last output time as it was typed, so that a picture can use its unit."""
    run = document.get("run", {})
    return str(run["times"][-1] if "times" in run else run.get("t_max", ""))


def _describes_python(value: Any) -> bool:
    """Tell whether a stored input holds an object that no run file can express.

    `record_input` describes such an object under the key "python".
    """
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
    """Split the KEY=VALUE of a `flag`. A quoted part of the key may itself hold an equals sign."""
    for place, character in enumerate(text):
        if character == "=" and place and text[:place].count('"') % 2 == 0:
            return text[:place].strip(), text[place + 1 :]
    raise InputError(f"{flag} needs KEY=VALUE, such as sites.dot.energy=1, not {text!r}.")
