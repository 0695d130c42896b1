"""Claims output folders, and writes into them so that a kill at any moment leaves whole files."""

import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import datetime
from itertools import count
from pathlib import Path

from filelock import FileLock, Timeout

from coagent_rllib.errors import CoagentError

RUNS = Path("runs")
_LOCK = ".lock"


def default_folder(name: str, resume: bool = False) -> Path:
    """Names a new folder under runs/, or the newest of that name."""
    if resume:
        if earlier := sorted(RUNS.glob(f"{name}-{'[0-9]' * 8}-{'[0-9]' * 6}*")):
            return earlier[-1]
        raise CoagentError(f"--resume finds no earlier {name!r} under {RUNS}/. Name its folder with --out.")
    stem = f"{name}-{datetime.now():%Y%m%d-%H%M%S}"
    return next(path for n in count(1) if not (path := RUNS / (stem if n == 1 else f"{stem}-{n}")).exists())


def is_used(folder: Path) -> bool:
    return folder.is_dir() and any(entry.name != _LOCK and entry.suffix != ".partial" for entry in folder.iterdir())


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Makes the folder, and keeps other processes out of it. The lock ends with the process, however that ends."""
    if folder.exists() and not folder.is_dir():
        raise CoagentError(f"{folder} is a file. Give --out a folder.")
    folder.mkdir(parents=True, exist_ok=True)
    try:
        held = FileLock(folder / _LOCK, timeout=0).acquire()
    except Timeout:
        raise CoagentError(f"{folder} is in use by a command that is still running. Wait, or change --out.") from None
    with held:
        yield


def write_whole(file: Path, text: str) -> None:
    partial = file.with_name(f"{file.name}.partial")
    partial.write_bytes(text.encode())
    _flush(partial)
    partial.replace(file)


def replace_folder(folder: Path, fill: Callable[[Path], None]) -> None:
    """Fills a new folder and swaps it in. No system does that in one step, so read it through `whole_folder`."""
    partial, previous = (folder.with_name(f"{folder.name}.{state}") for state in ("partial", "previous"))
    shutil.rmtree(partial, ignore_errors=True)
    partial.mkdir()
    fill(partial)
    for file in partial.rglob("*"):
        if file.is_file():
            _flush(file)
    if folder.exists():
        shutil.rmtree(previous, ignore_errors=True)
        folder.rename(previous)
    partial.rename(folder)
    shutil.rmtree(previous, ignore_errors=True)


def whole_folder(folder: Path) -> Path | None:
    return next((path for path in (folder, folder.with_name(f"{folder.name}.previous")) if path.is_dir()), None)


def _flush(file: Path) -> None:
    with file.open("rb+") as handle:
        os.fsync(handle.fileno())
