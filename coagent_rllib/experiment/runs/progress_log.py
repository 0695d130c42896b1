"""progress.csv and the TensorBoard events of a run."""

import csv
import io
import re
import time
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from coagent_rllib.analysis.events import EventWriter
from coagent_rllib.errors import CoagentError
from coagent_rllib.experiment.runs.folders import write_whole, writing

PROGRESS_FILE = "progress.csv"
COLUMNS = ("iteration", "env_steps", "episodes", "seconds", "return", "length")
_MOST_COLUMNS = 490  # before those of the whole run; a network of thousands of coagents would drown both files
_FLUSH_SECONDS = 10.0
_EVENTS_HEADER = 80  # bytes, which no file with a scalar stays below


def to_csv(columns: Sequence[str] | None, rows: Iterable[Iterable[Any]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([*([columns] if columns else []), *rows])
    return text.getvalue()


def _read(folder: Path) -> tuple[list[str], list[list[str]]]:
    file = folder / PROGRESS_FILE
    text = file.read_text(encoding="utf-8-sig", errors="replace") if file.exists() else ""
    header, *rows = list(csv.reader(text.split("\n")[:-1])) or [list(COLUMNS)]  # a kill may have cut the last line
    if tuple(header[: len(COLUMNS)]) != COLUMNS or not all(row and row[0].isdecimal() for row in rows):
        raise CoagentError(f"{file} has been changed: it must begin with the columns {', '.join(COLUMNS)}.")
    return header, rows


def has_progress(folder: Path) -> bool:
    file = folder / PROGRESS_FILE
    return file.is_file() and ",".join(COLUMNS).encode() in file.read_bytes().partition(b"\n")[0]


def event_files(folder: Path) -> list[Path]:
    """Lists the TensorBoard files that a `ProgressLog` wrote: they have its columns, or no scalar at all."""

    def is_ours(content: bytes) -> bool:
        return len(content) < _EVENTS_HEADER or all(tag.encode() in content for tag in ("episodes", "seconds"))

    return [file for file in folder.glob("events.out.tfevents.*") if file.is_file() and is_ours(file.read_bytes())]


def read_curve(folder: Path) -> dict[str, np.ndarray]:
    """Reads the first columns, from the iteration on which the first episode finished."""
    rows = [row[: len(COLUMNS)] for row in _read(folder)[1] if row[COLUMNS.index("return")]]
    return dict(zip(COLUMNS, np.array(rows, float).reshape(-1, len(COLUMNS)).T, strict=True))


class ProgressLog:
    def __init__(self, folder: Path, iteration: int, env_steps: int) -> None:
        """Drops what was logged after that point, which a resumed run does again."""
        self._folder = folder
        self._columns, rows = _read(folder)
        self._rewrite([row for row in rows if int(row[0]) <= iteration])
        # Absolute, or TensorBoardX would read a folder such as "s3:x" as a bucket.
        with writing(folder):
            self._board = EventWriter(str(folder.absolute()), purge_step=env_steps + 1 if rows else None)
        self._flushed_at = time.monotonic()

    def append(self, row: Mapping[str, Any]) -> None:
        known = set(self._columns)
        unknown = [key for key in row if key not in known]
        by_coagent = [key for key in unknown if "/" in key][: max(0, _MOST_COLUMNS - len(known))]
        if new := [key for key in unknown if "/" not in key] + by_coagent:
            self._columns += new  # evaluation, and a rare coagent's metrics, appear late
            self._rewrite(_read(self._folder)[1])
        with writing(self._folder):
            with (self._folder / PROGRESS_FILE).open("a", encoding="utf-8", newline="") as file:
                file.write(to_csv(None, [[row.get(key) for key in self._columns]]))
            for key in self._columns[2:]:
                if row.get(key) is not None:
                    self._board.add_scalar(re.sub(r"[^\w/.-]", "_", key), row[key], row["env_steps"])
            if time.monotonic() - self._flushed_at >= _FLUSH_SECONDS:
                self._board.flush()
                self._flushed_at = time.monotonic()

    def close(self) -> None:
        with writing(self._folder):
            self._board.close()

    def _rewrite(self, rows: list[list[str]]) -> None:
        padded = (row + [""] * (len(self._columns) - len(row)) for row in rows)
        write_whole(self._folder / PROGRESS_FILE, to_csv(self._columns, padded))
