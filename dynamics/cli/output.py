"""What a command prints, and the files it leaves."""

import itertools
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from dynamics.files.writing import require_free, write_files
from dynamics.results.comparison import Comparison
from dynamics.results.tidy import csv_of


class Output:
    """`STEM.csv`, `STEM.png` and `result.nc` in a folder, checked before anything is computed."""

    def __init__(self, folder: Path, stem: str, force: bool) -> None:
        self._folder, self._force = folder, force
        self._names = (f"{stem}.csv", f"{stem}.png", "result.nc")
        require_free((folder / name for name in self._names), force)

    def write(self, result: Comparison[Any], whole: bool = True) -> None:
        """A result that is not `whole` never replaces another, even with --force."""
        from dynamics.plots.figures import image_bytes

        show(result)
        folder = self._folder
        if not whole and any((folder / name).exists() for name in self._names):
            folder = first_free(folder / f"partial-{n}" for n in itertools.count(1))
        members = result.members()
        contents = (csv_of(members).encode(), image_bytes(members), result._netcdf())
        paths = [folder / name for name in self._names]
        write_files(dict(zip(paths, contents, strict=True)), self._force)
        print("wrote", ", ".join(map(str, paths)))


def show(result: Comparison[Any]) -> None:
    print("\n".join(result.report()), flush=True)
    warn(result.warnings)


def warn(sentences: Iterable[str]) -> None:
    for sentence in dict.fromkeys(sentences):
        print(f"warning: {sentence}", file=sys.stderr)


def first_free(paths: Iterable[Path]) -> Path:
    return next(path for path in paths if not path.exists())
