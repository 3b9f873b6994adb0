"""A progress bar on standard error that appears only once a job has proved long."""

import sys
import time
from contextlib import suppress
from typing import Any, Self

DELAY = 2.0  # seconds


class Progress:
    """A context in which a job reports a label and the fraction of its work that is done.

    The job does so by calling this object. Nothing is shown unless it is `enabled`, and not before
    `DELAY` has passed.
    """

    def __init__(self, enabled: bool) -> None:
        self._due = time.monotonic() + DELAY if enabled and sys.stderr else float("inf")
        self._bar: Any = None

    def __call__(self, label: str, fraction: float) -> None:
        try:
            self._show(label, fraction)
        except OSError:  # A closed pipe must not end the job.
            self._bar = None
            self._due = float("inf")

    def _show(self, label: str, fraction: float) -> None:
        """Update the bar, and create it first if it is due."""
        if self._bar is None:
            if time.monotonic() < self._due:
                return
            from tqdm import tqdm

            layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}"
            pause = 0.1 if sys.stderr.isatty() else 5.0  # A log file keeps every frame.
            self._bar = tqdm(
                desc=label,
                total=1.0,
                initial=min(fraction, 0.999),
                bar_format=layout,
                leave=False,
                miniters=0,
                mininterval=pause,
            )
        self._bar.set_description_str(label, refresh=False)
        self._bar.update(min(fraction, 0.999) - self._bar.n)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            with suppress(OSError):
                self._bar.close()
