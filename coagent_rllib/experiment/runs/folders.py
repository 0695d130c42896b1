"""Claims output folders, and writes into them so that a kill at any moment leaves whole files."""

import errno
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from datetime import datetime
from itertools import count
from pathlib import Path

from filelock import FileLock, Timeout

from coagent_rllib.errors import CoagentError, WriteError
from coagent_rllib.experiment.files.reader import read_document
from coagent_rllib.own_files import replacing

RUNS = Path("runs")
_LOCK = ".lock"
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
# The names of all files in a checkpoint: RLlib's, and ours.
_SAVED = {
    *("algorithm_state.pkl", "class_and_ctor_args.pkl", "metadata.json", "module_state.pkl", "state.pkl"),
    *("rllib_checkpoint.json", "progress.json", "atomic_steps.json", "state.safetensors"),
    *("policy.json", "weights.safetensors"),
}


class InUseError(CoagentError):
    """A folder is claimed by a command that is still running."""


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Names `path`, and what to do, in the error of a full disk."""
    try:
        yield
    except OSError as error:
        if error.errno not in _NO_ROOM:
            raise
        reason = os.strerror(error.errno).lower()
        raise WriteError(f"{path} cannot be written: {reason}. Make room on its disk, and resume.") from None


def new_folder(name: str) -> Path:
    """Makes a folder under runs/. Of commands that start together, only one can make each."""
    stem = f"{name}-{datetime.now():%Y%m%d-%H%M%S}"
    with writing(RUNS):
        RUNS.mkdir(exist_ok=True)
        return next(path for path in _numbered(stem) if _made(path))


def _numbered(stem: str) -> Iterator[Path]:
    return (RUNS / (stem if n == 1 else f"{stem}-{n}") for n in count(1))


def _made(folder: Path) -> bool:
    with suppress(FileExistsError):
        folder.mkdir()
        return True
    return False


def newest_folder(name: str, file: str, seed: int) -> Path:
    """Finds the newest folder of that name under runs/, preferring one whose `file` has that seed."""
    found = RUNS.glob(f"{name}-{'[0-9]' * 8}-{'[0-9]' * 6}*")
    earlier = sorted(found, key=lambda path: (path.name[: len(name) + 16], len(path.name), path.name), reverse=True)
    if not earlier:
        raise CoagentError(f"--resume finds no earlier {name!r} under {RUNS}/. Name its folder with --out.")
    return next((path for path in earlier if _seed_in(path / file) == seed), earlier[0])


def _seed_in(file: Path) -> object:
    with suppress(CoagentError, OSError, AttributeError):
        return read_document(file).data.get("seed")
    return None


def is_used(folder: Path) -> bool:
    return folder.is_dir() and any(entry.name != _LOCK and entry.suffix != ".partial" for entry in folder.iterdir())


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Makes the folder, and keeps other processes out of it. The lock ends with the process, however that ends."""
    if folder.exists() and not folder.is_dir():
        raise CoagentError(f"{folder} is a file. Give --out a folder.")
    if (folder / _LOCK).is_file() and (folder / _LOCK).stat().st_size:  # ours is empty, and taking it may empty it
        raise CoagentError(f"{folder} holds another program's {_LOCK}. Give --out a new or empty folder.")
    try:
        with writing(folder):
            folder.mkdir(parents=True, exist_ok=True)
            held = FileLock(folder / _LOCK, timeout=0).acquire()
    except Timeout:
        raise InUseError(f"{folder} is in use by a command that is still running. Wait, or change --out.") from None
    with held:
        yield


def claim_free(stem: str, stack: ExitStack) -> Path:
    """Claims the folder of that name under runs/, or the next by number that no running command has."""
    folders = _numbered(stem)
    while True:
        with suppress(InUseError):
            stack.enter_context(claimed(folder := next(folders)))
            return folder


def write_whole(file: Path, text: str) -> None:
    with writing(file), replacing(file) as partial:
        partial.write_bytes(text.encode())
        _flush(partial)


def replace_folder(folder: Path, fill: Callable[[Path], None]) -> None:
    """Fills a new folder and swaps it in. No system does that in one step, so read it through `whole_folder`.

    Any files that the user has put into the old folder go along.
    """
    partial, previous = (folder.with_name(f"{folder.name}.{stage}") for stage in ("partial", "previous"))
    remove_saved(partial)
    try:
        with writing(folder):
            partial.mkdir(exist_ok=True)
            fill(partial)
            written = [file.relative_to(partial) for file in partial.rglob("*") if file.is_file()]
            for file in written:
                _flush(partial / file)
    except OSError:
        remove_saved(partial)
        raise
    if folder.exists():
        if whole_folder(folder) == folder:
            _dissolve(previous, folder)
            folder.rename(previous)
        else:
            _dissolve(folder, partial)  # it holds only the user's files
    partial.rename(folder)
    if not previous.is_symlink():  # in case another Ray has other names than `_SAVED`
        for file in written:
            (previous / file).unlink(missing_ok=True)
    _dissolve(previous, folder)


def remove_saved(folder: Path) -> None:
    """Removes the files of a checkpoint or a policy, and the folders that this leaves empty."""
    if folder.is_symlink():
        folder.unlink()
    for place, _, names in os.walk(folder, topdown=False):
        for name in _SAVED.intersection(names):
            Path(place, name).unlink()
        with suppress(OSError):
            os.rmdir(place)


def _dissolve(old: Path, new: Path) -> None:
    """Removes a checkpoint's folder, and moves what else it holds into `new`."""
    remove_saved(old)
    if old.is_dir():
        for entry in old.iterdir():
            target = new / entry.name
            if target.is_dir() and entry.is_dir() and not entry.is_symlink():
                _dissolve(entry, target)
                continue
            while os.path.lexists(target):
                target = target.with_stem(f"{target.stem}-old")
            entry.rename(target)
    with suppress(FileNotFoundError):
        old.rmdir()


def whole_folder(folder: Path) -> Path | None:
    """Finds the folder that `replace_folder` last finished."""
    stages = (folder, folder.with_name(f"{folder.name}.previous"))
    return next((path for path in stages if any(_SAVED.intersection(names) for _, _, names in os.walk(path))), None)


def _flush(file: Path) -> None:
    with file.open("rb+") as handle:
        os.fsync(handle.fileno())
