"""Finished points, each saved under the fingerprint of its input."""

import json
import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from dynamics.errors import InputError
from dynamics.sweeps.outcome import Outcome

_AT_RISK = 0.5  # seconds of computing that may wait for a commit, which costs more than a point


class Checkpoint:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._waiting: list[tuple[str, str]] = []
        self._seconds = 0.0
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

    def get(self, keys: Sequence[str]) -> list[Outcome | None]:
        wanted = set(keys)
        with self._transaction() as database:
            rows = database.execute("SELECT key, outcome FROM points")
            found = {key: json.loads(text) for key, text in rows if key in wanted}
        return [found.get(key) for key in keys]

    def put(self, key: str, outcome: Outcome) -> None:
        self._waiting.append((key, json.dumps(outcome)))
        self._seconds += outcome["seconds"]
        if self._seconds >= _AT_RISK:
            self._commit()

    def close(self, forget: Iterable[str] = ()) -> None:
        """Drop the points under `forget`; the file goes when it holds no others."""
        self._commit()
        with self._transaction() as database:
            database.executemany("DELETE FROM points WHERE key = ?", ((key,) for key in forget))
            left = database.execute("SELECT COUNT(*) FROM points").fetchone()[0]
        self._database.close()
        if not left:
            self._path.unlink()

    def _commit(self) -> None:
        with self._transaction() as database:
            database.executemany("REPLACE INTO points VALUES (?, ?)", self._waiting)
        self._waiting, self._seconds = [], 0.0

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        try:
            with self._database:
                yield self._database
        except sqlite3.Error as error:
            raise OSError(f"The checkpoint {self._path} failed: {error}") from None
