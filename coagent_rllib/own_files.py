"""Tells the pictures, videos and models that we wrote from a user's files, so that no command replaces those."""

import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path

from coagent_rllib.errors import warn

AUTHOR = "coagent-rllib"
# How a PNG's software, a GIF's comment and an ONNX model's producer begin.
_SIGNATURES = tuple(field + AUTHOR.encode() for field in (b"Software\0", b"!\xfe\r", b"\x12\r"))
_HEAD = 4096  # bytes


def free_name(path: Path, header: bytes | None = None) -> Path:
    """Returns `path` or, if another's file is there, NAME-2 or the next that is free.

    A table of ours is known by its `header`.
    """
    free = next(one for one in _numbered(path) if not one.is_file() or _is_ours(one, header))
    if free != path:
        warn(f"{path} may be a file of yours, so it stays, and {free.name} is written beside it.")
    return free


def unused_name(path: Path) -> Path:
    """Does `free_name` for what cannot be made again, and so never replaces even a file of ours."""
    free = next(one for one in _numbered(path) if not one.is_file() or not one.stat().st_size)
    if free != path:
        warn(f"{path} is there already, so it stays, and {free.name} is written beside it.")
    return free


def _numbered(path: Path) -> Iterator[Path]:
    return (path if number == 1 else path.with_stem(f"{path.stem}-{number}") for number in count(1))


def _is_ours(file: Path, header: bytes | None) -> bool:
    with file.open("rb") as handle:
        head = handle.read(_HEAD)
    if not head:  # as mktemp leaves it
        return True
    return any(signature in head for signature in _SIGNATURES) if header is None else head.startswith(header)


@contextmanager
def replacing(file: Path) -> Iterator[Path]:
    """Yields a new name to write to, which then takes the place of `file` in one step. An error leaves the old file."""
    partial = file.with_name(f".{secrets.token_hex(8)}.partial")
    try:
        yield partial
        partial.replace(file)
    finally:
        partial.unlink(missing_ok=True)
