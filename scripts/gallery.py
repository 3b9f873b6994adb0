"""Run the Python of docs/gallery.md, which saves its pictures."""

import argparse
import re
import warnings
from contextlib import chdir
from pathlib import Path
from typing import Any

import matplotlib as mpl

import dynamics as dyn

PAGE = Path(__file__).resolve().parent.parent / "docs" / "gallery.md"


def studies() -> dict[str, str]:
    """Return the code under each heading of the page. The first holds what all studies share."""
    heading_and_code = r"^#+ ([^\n]+).*?```python\n(.*?)```"
    return dict(re.findall(heading_and_code, PAGE.read_text("utf-8"), re.DOTALL | re.MULTILINE))


def run(title: str, **sizes: Any) -> dict[str, Any]:
    """Run one study and return its variables. `sizes` replace those at the top of the page."""
    names: dict[str, Any] = {"__name__": "__main__"}
    exec(studies()["Gallery"], names)
    names |= sizes
    exec(studies()[title], names)
    return names


def main() -> None:
    titles = list(studies())[1:]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("figures"), help="by default figures")
    parser.add_argument("--only", nargs="+", choices=titles, default=titles)
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", dyn.PhysicsWarning)
    with chdir(options.out), mpl.rc_context({"savefig.dpi": 150}):
        for title in options.only:
            print(title, flush=True)
            run(title)


if __name__ == "__main__":
    main()
