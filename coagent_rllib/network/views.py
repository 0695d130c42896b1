"""Named parts of the observation."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import Space, spaces

from coagent_rllib.errors import CoagentError, brief, suggest
from coagent_rllib.parsing import values
from coagent_rllib.parsing.space_data import space_from_data, space_to_data
from coagent_rllib.parsing.spaces import categories, own_key, pick, reach, stack


@dataclass(frozen=True)
class View:
    """A part of the observation.

    `key` picks from a Dict (a list goes deeper), and `indices` from what is left, flattened.
    Or `function` maps one observation to a value of `space`, or `value` is a fixed one of a Discrete `space`.
    """

    indices: Sequence[int] | None = None
    key: str | Sequence[str] | None = None
    function: Callable[[Any], Any] | None = None
    space: Space | None = None
    value: int | None = None

    def __post_init__(self) -> None:
        if self.indices is not None:
            indices = tuple(values.whole(index, "indices") for index in values.items(self.indices, "indices"))
            object.__setattr__(self, "indices", indices)
        if self.key is not None:
            keys = tuple(values.text(key, "key") for key in values.items(self.key, "key"))
            object.__setattr__(self, "key", keys)
        if self.space is not None:
            object.__setattr__(self, "space", space_from_data(self.space, "space"))
        if () in (self.indices, self.key):
            raise CoagentError("a view's 'indices' or 'key' is empty. List at least one, or leave it out.")
        if self.value is not None:
            object.__setattr__(self, "value", values.whole(self.value, "value"))
            alone = (self.indices, self.key, self.function) == (None, None, None)
            if not (alone and isinstance(self.space, spaces.Discrete) and self.space.contains(self.value)):
                raise CoagentError("a view with a 'value' needs a Discrete 'space' that holds it, and nothing else.")
            return
        picks = self.indices is not None or self.key is not None
        computes = callable(self.function) and self.space is not None
        if picks == computes or (picks and (self.function, self.space) != (None, None)):
            raise CoagentError("a view needs 'indices' or 'key', or, in Python, both a function and its space.")

    @classmethod
    def read(cls, data: Any) -> "View":
        if isinstance(data, View):
            return data
        if isinstance(data, tuple) and len(data) == 2 and callable(data[0]):
            return cls(function=data[0], space=data[1])
        return cls(**values.mapping(data, "a view", ("indices", "key", "function", "space", "value")))

    def to_data(self) -> dict[str, Any]:
        if self.space is not None:
            source = {"function": self.function} if self.value is None else {"value": self.value}
            return {**source, "space": space_to_data(self.space)}
        data: dict[str, Any] = {}
        if self.key is not None:
            data["key"] = self.key[0] if len(self.key) == 1 else list(self.key)
        if self.indices is not None:
            data["indices"] = list(self.indices)
        return data

    def space_within(self, space: Space) -> Space:
        if self.space is not None:
            return self.space
        space = reach(space, self.path(space))
        if self.indices is None:
            return space
        indices = list(self.indices)
        try:
            if isinstance(space, spaces.Tuple):
                return spaces.Tuple([space[index] for index in indices])
            if isinstance(space, spaces.Box):
                low, high = space.low.ravel()[indices], space.high.ravel()[indices]
                return spaces.Box(low, high, dtype=low.dtype.type)
            if (found := categories(space)) is not None:
                return spaces.MultiDiscrete(found[0][indices], start=found[1][indices])
        except (IndexError, OverflowError):
            raise CoagentError(f"indices {brief(indices)} reach outside {brief(space)}.", ("indices",)) from None
        raise CoagentError(f"indices cannot pick from {brief(space)}. For a Dict, use 'key'.", ("indices",))

    def apply(self, space: Space, batch: Any, size: int) -> Any:
        """Returns this view of a batch of `size` observations of `space`."""
        if self.value is not None:
            return np.full(size, self.value)
        if self.function is not None and self.space is not None:
            results = [self.function(pick(space, batch, row)) for row in range(size)]
            try:
                return stack(self.space, results)
            except (ValueError, LookupError, TypeError):
                raise CoagentError(f"its function gave {brief(results)}, not values of {brief(self.space)}.") from None
        path = self.path(space)
        try:
            part = reach(batch, path)
            if self.indices is None:
                return part
            if isinstance(reach(space, path), spaces.Tuple):
                return tuple(part[index] for index in self.indices)
            return np.asarray(part).reshape(size, -1)[:, self.indices]
        except (ValueError, LookupError, TypeError):
            raise CoagentError(f"the observation {brief(batch)} does not fit the observation space.") from None

    def path(self, space: Space) -> list[Any]:
        """Returns the space's own keys, which need not be strings."""
        path = []
        for key in self.key or ():
            if not isinstance(space, spaces.Dict):
                raise CoagentError(f"key {brief(key)} needs a Dict observation, but it is {brief(space)}.", ("key",))
            own = own_key(space.spaces, key)
            if own is None:
                raise CoagentError(f"the observation has no key {brief(key)}. {suggest(key, space.spaces)}", ("key",))
            path.append(own)
            space = space[own]
        return path
