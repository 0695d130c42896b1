"""Remembers the user's own modules by their digests, so that a run can tell when they have changed."""

import hashlib
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from coagent_rllib.errors import CoagentError, brief, warn
from coagent_rllib.parsing import values
from coagent_rllib.simulators.imports import file_of


def digests_of(modules: Iterable[str], folder: str | None) -> dict[str, str]:
    """Hashes the modules that lie in `folder`, by their paths within it. A package counts with all its code."""
    found = {}
    if folder:
        for module in modules:
            if folder and (own := file_of(module, Path(folder))):
                file = Path(own)
                for one in sorted(file.parent.rglob("*.py")) if file.name == "__init__.py" else [file]:
                    if digest := _digest(one):
                        found[one.relative_to(folder).as_posix()] = digest
    return found


def read_digests(data: Any) -> dict[str, str]:
    digests = values.mapping(data, "digests")
    if not all(isinstance(part, str) for pair in digests.items() for part in pair):
        raise CoagentError(f"digests must give a text for each file's name, but is {brief(data)}.")
    return digests


def relative(folder: str, start: Path) -> str:
    """Returns the way from `start` to the folder, which a copy of the whole project shares."""
    try:
        return Path(os.path.relpath(os.path.realpath(folder), os.path.realpath(start))).as_posix()
    except ValueError:  # they are on different drives
        return folder


def warn_of_changes(stored: Mapping[str, str], found: Mapping[str, str], folder: str | None) -> None:
    """Warns if the code in `folder` is not that of training.

    A run of an earlier release has no digests. It may have been copied with its project, and still name the original.
    """
    if folder is None:
        return
    if changed := [name for name, digest in stored.items() if found.get(name) != digest]:
        more = f" (and {len(changed) - 1} more)" if len(changed) > 1 else ""
        warn(f"{os.path.join(folder, changed[0])}{more} has changed since training, so the task may be another.")
    if not stored:
        for name, digest in found.items():
            if _digest(Path(name)) not in (None, digest):
                warn(f"this run uses {os.path.join(folder, name)}, and not the different {name} in the current folder.")
                return


def _digest(file: Path) -> str | None:
    try:
        return hashlib.sha256(file.read_bytes().replace(b"\r\n", b"\n")).hexdigest()[:16]
    except OSError:
        return None
