"""Plain data that remembers the line of each key, so that an error can point at it."""

import copy
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from coagent_rllib.errors import CoagentError, NonFiniteError, brief

KeyPath = tuple[str, ...]


@dataclass(frozen=True)
class Document:
    data: Any
    source: str = "the experiment"
    places: Mapping[KeyPath, str] = field(default_factory=dict)  # such as "file.yaml, line 3"
    # The spelling of each value whose type it leaves open, as `no` and `1e3` do.
    loose: Mapping[KeyPath, str] = field(default_factory=dict)

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Puts the place of its key before the message of an error raised inside."""
        try:
            yield
        except NonFiniteError:
            raise
        except CoagentError as error:
            if str(error).startswith((self.source, "--")):
                raise
            starts = (error.path[:length] for length in range(len(error.path), 0, -1))
            place = next((self.places[start] for start in starts if start in self.places), self.source)
            raise CoagentError(f"{place}: {error}", error.path) from None

    def with_values(self, changes: Mapping[str, Any], flag: str | None = None) -> "Document":
        """Returns a copy with new values, or documents of them, at dotted keys. `flag` is then named as their place."""
        data = copy.deepcopy(self.data)
        places = dict(self.places)
        loose = dict(self.loose)
        for dotted, value in changes.items():
            path = tuple(dotted.split("."))
            data = _replaced(data, path, 0, value.data if isinstance(value, Document) else value)
            loose = {key: text for key, text in loose.items() if key[: len(path)] != path}
            if isinstance(value, Document):
                loose |= {(*path, *key): text for key, text in value.loose.items()}
            if flag:
                places = {key: place for key, place in places.items() if key[: len(path)] != path}
                new = (path[:length] for length in range(1, len(path) + 1) if path[:length] not in places)
                places.update(dict.fromkeys(new, f"{flag} {dotted}"))
        return Document(data, self.source, places, loose)


def _replaced(holder: Any, path: KeyPath, depth: int, value: Any) -> Any:
    if depth == len(path):
        return value
    key = path[depth]
    if isinstance(holder, list) and key.isdecimal() and int(key) < len(holder):
        holder[int(key)] = _replaced(holder[int(key)], path, depth + 1, value)
        return holder
    if not key or not isinstance(holder, dict | None):
        raise CoagentError(
            f"{brief('.'.join(path))} cannot be set, since {'.'.join(path[:depth]) or 'the file'} is {brief(holder)}, "
            f"which has no key {brief(key)}.",
            path[:depth],
        )
    holder = holder or {}
    own = next((other for other in holder if str(other) == key), key)  # a key such as 1 is a number
    holder[own] = _replaced(holder.get(own), path, depth + 1, value)
    return holder
