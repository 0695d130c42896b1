"""Python values as JSON that gives them back with their types: an env's settings, and the keys of its spaces.

What JSON lacks is a mapping of one key that begins with `@`. Reading imports nothing.
"""

import enum
import json
import pathlib
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from coagent_rllib.errors import CoagentError, brief

PYTHON = "<python object>"  # stands for what a file cannot hold
_COLLECTIONS = {"@tuple": tuple, "@set": set, "@frozenset": frozenset}


def to_plain(value: Any) -> Any:
    kind = type(value)
    if value is None or kind in (str, int, float, bool):
        return value
    if isinstance(value, list):
        return [to_plain(item) for item in value]
    if isinstance(value, dict):
        if all(type(key) is str and not key.startswith("@") for key in value):
            return {key: to_plain(item) for key, item in value.items()}
        return {"@items": [[key_to_plain(key), to_plain(item)] for key, item in value.items()]}
    for tag, collection in _COLLECTIONS.items():
        if isinstance(value, collection):
            return {tag: [to_plain(item) for item in value]}
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufU":
        return {"@array" if isinstance(value, np.ndarray) else "@scalar": [value.dtype.str, value.tolist()]}
    if isinstance(value, pathlib.Path):
        return {"@path": str(value)}
    if isinstance(value, int | float | str):  # an IntEnum's member, say, which is equal to its value
        return to_plain(value.value) if isinstance(value, enum.Enum) else json.loads(json.dumps(value))
    return PYTHON


def key_to_plain(key: Any) -> Any:
    """Also serves the keys whose class is the user's, such as an Enum's member or a named tuple."""
    if type(key) is tuple:
        return {"@tuple": [key_to_plain(part) for part in key]}
    if isinstance(key, Label):
        return {"@label": key.data}
    if isinstance(key, enum.Enum):
        like = key.name if hash(key) == hash(key.name) else key.value
    elif isinstance(key, tuple):
        like = tuple(key)
    else:
        return to_plain(key)
    if hash(like) != hash(key):
        return PYTHON
    member = [type(key).__module__, type(key).__qualname__, key.name] if isinstance(key, enum.Enum) else None
    return {"@label": {"like": key_to_plain(like), "str": str(key), "repr": repr(key), "member": member}}


def from_plain(data: Any) -> Any:
    try:
        return _read(data)
    except (TypeError, ValueError, LookupError, OverflowError, RecursionError) as error:
        raise CoagentError(f"{brief(data)} is not a stored value: {error}") from None


def holds_python(data: Any) -> bool:
    """Says whether something was lost in making that plain data, or the value that was read from it."""
    if isinstance(data, Mapping | list | tuple):
        return any(map(holds_python, data.values() if isinstance(data, Mapping) else data))
    return isinstance(data, str) and data == PYTHON


def _read(data: Any) -> Any:
    if isinstance(data, list):
        return [_read(item) for item in data]
    if not isinstance(data, dict):
        return data
    inner: Any
    tag, inner = next(iter(data.items())) if len(data) == 1 else (None, data)
    if tag in _COLLECTIONS:
        return _COLLECTIONS[tag](map(_read, inner))
    if tag == "@items":
        return {_read(key): _read(item) for key, item in inner}
    if tag in ("@array", "@scalar"):
        if (dtype := np.dtype(inner[0])).kind not in "biufU":
            raise ValueError(f"{dtype} is not a type of numbers or text")
        array = np.array(inner[1], str if dtype.kind == "U" else dtype)
        return array if tag == "@array" else array[()]
    if tag == "@path":
        return pathlib.Path(inner)
    if tag == "@label":
        member = _member(*inner["member"]) if inner["member"] else None
        return Label(inner) if member is None else member
    return {key: _read(item) for key, item in data.items()}


def _member(module: str, path: str, name: str) -> enum.Enum | None:
    """Finds an Enum's member, if its module has been imported."""
    found: Any = sys.modules.get(module)
    for part in path.split("."):
        found = getattr(found, "__dict__", {}).get(part)
    return found.__members__.get(name) if isinstance(found, enum.EnumType) else None


class Label:
    """Stands for a key whose class is not at hand. It prints as that key, and finds it in a dict."""

    def __init__(self, data: Mapping[str, Any]) -> None:
        self.data = {key: data[key] for key in ("like", "str", "repr", "member")}
        self._like = _read(data["like"])
        hash(self)

    def __hash__(self) -> int:
        return hash(self._like)

    def __eq__(self, other: object) -> bool:
        return repr(other) == repr(self) or (not self.data["member"] and other == self._like)

    def __str__(self) -> str:
        return str(self.data["str"])

    def __repr__(self) -> str:
        return str(self.data["repr"])
