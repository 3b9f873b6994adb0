"""Finished points, each saved in a transaction of its own under the fingerprint of its input."""

import json
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from dynamics.errors import InputError
from dynamics.sweeps.point import Outcome


class Checkpoint:
    def __init__(self, path: Path) -> None:
        self._path = path
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            self._database = sqlite3.connect(path)
            self._database.execute(
                "CREATE TABLE IF NOT EXISTS points (key TEXT PRIMARY KEY, outcome TEXT)"
            )
        except (OSError, sqlite3.Error) as error:
            raise InputError(
                f"Cannot use the checkpoint {path}: {error}. Move it away, or choose another place."
            ) from None

    def get(self, key: str) -> Outcome | None:
        with self._transaction() as database:
            row = database.execute("SELECT outcome FROM points WHERE key = ?", (key,)).fetchone()
        return row and json.loads(row[0])

    def put(self, key: str, outcome: Outcome) -> None:
        with self._transaction() as database:
            database.execute("REPLACE INTO points VALUES (?, ?)", (key, json.dumps(outcome)))

    def close(self, forget: Iterable[str] = ()) -> None:
        """Drop the points under `forget`; the file goes when it holds no others."""
        with self._transaction() as database:
            database.executemany("DELETE FROM points WHERE key = ?", ((key,) for key in forget))
            left = database.execute("SELECT COUNT(*) FROM points").fetchone()[0]
        self._database.close()
        if not left:
            self._path.unlink()

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        try:
            with self._database:
                yield self._database
        except sqlite3.Error as error:
            raise OSError(f"The checkpoint {self._path} failed: {error}") from None
