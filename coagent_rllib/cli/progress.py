"""Progress bars. In a log file, a line now and then stands in for one."""

import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from coagent_rllib.cli.console import console, figure, say

_SECONDS_BETWEEN_LINES = 5.0


class Bar:
    def __init__(self, progress: Progress) -> None:
        self._progress = progress
        self._task = progress.add_task("starting", total=None, note="")
        self._last = ("", 0.0)
        self._labels = set[str]()

    def run(self, label: str, stop: Mapping[str, float], figures: Mapping[str, Any]) -> None:
        shares = [figures[key] / stop[key] for key in ("env_steps", "episodes", "seconds") if stop.get(key)]
        note = f"{figures['env_steps']:,} env steps, return {figure(figures['return'])}"
        note += f", length {figure(figures['length'])}"
        if figures.get("time_left"):
            note += f"; in all, about {figures['time_left']} left"
        self._show(label, max(shares, default=None), note)

    def trials(self, ended: int, total: int) -> None:
        self._show("search", ended / total, f"{ended} of {total} trials have ended")

    def _show(self, label: str, share: float | None, note: str) -> None:
        total = None if share is None else 1
        self._progress.update(self._task, description=label, total=total, completed=min(share or 0, 0.999), note=note)
        last_note, at = self._last
        due = label not in self._labels or (note != last_note and time.monotonic() - at >= _SECONDS_BETWEEN_LINES)
        if due and not self._progress.console.is_terminal:
            say(f"{label}: {note}")
            self._last = note, time.monotonic()
            self._labels.add(label)


@contextmanager
def progress_bar() -> Iterator[Bar]:
    stderr = console(stderr=True)
    label, note = (TextColumn(text, markup=False) for text in ("{task.description}", "{task.fields[note]}"))
    columns = label, BarColumn(bar_width=20), note, TimeElapsedColumn()
    with Progress(*columns, console=stderr, transient=True, disable=not stderr.is_terminal) as progress:
        yield Bar(progress)
