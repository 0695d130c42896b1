"""How the env's action is split among coagents, and put together again."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import groupby
from typing import Any

import numpy as np
from gymnasium import Space, spaces

from coagent_rllib.errors import CoagentError, brief, located, suggest
from coagent_rllib.network.coagent import OMIT, CheckedCoagent
from coagent_rllib.network.layout.outputs import Output
from coagent_rllib.network.sections import about
from coagent_rllib.parsing import limits, values
from coagent_rllib.parsing.spaces import assemble, leaves


def read_action(data: Any, known: Collection[str]) -> Any:
    """Reads a coagent's name, or nested lists and mappings of names."""
    used = set()

    def read(part: Any, depth: int) -> Any:
        limits.require_within(depth, limits.NESTING, "levels in action", "Nest it less deeply.")
        if part is None or (isinstance(part, Mapping | list | tuple) and not part):
            raise CoagentError(f"action must name the coagent whose output goes to the env. {suggest('', known)}")
        if isinstance(part, Mapping):
            parts = {values.text(key, "action"): read(inner, depth + 1) for key, inner in part.items()}
            if len(parts) < len(part):
                raise CoagentError(f"action has the same key twice, among {brief(list(part))}. Remove one.")
            return parts
        if isinstance(part, list | tuple):
            return [read(inner, depth + 1) for inner in part]
        name = values.text(part, "action")
        if name not in known:
            raise CoagentError(f"action names no coagent: {brief(name)}. {suggest(name, known)}")
        if name in used:
            raise CoagentError(f"action lists {name!r} twice. Give each part of the action its own coagent.")
        used.add(name)
        return name

    return read(data, 0)


def action_coagents(action: Any) -> Iterator[str]:
    if isinstance(action, str):
        yield action
    else:
        for part in action.values() if isinstance(action, dict) else action:
            yield from action_coagents(part)


class Partial(dict):
    """A Dict action from which the keys of idle coagents were left out on purpose."""


class ActionPlan:
    """Splits the action. `outputs` holds that of each acting coagent, in the order of the action's components."""

    def __init__(self, action: Any, coagents: Mapping[str, CheckedCoagent], space: Space) -> None:
        self._coagents = coagents
        self._space = space
        self.outputs: dict[str, Output] = {}
        self._paths: dict[str, tuple[Any, ...]] = {}  # of those that give a whole part of a Dict or a Tuple
        self.nested: dict[str, Space] = {}  # the Dict or Tuple of the env's that a coagent gives whole
        with located("action", label="the env's action space"):
            parts = [Output(leaf) for _, leaf in leaves(space)]
        # Equal leaves in a row, such as a team's, are converted at once.
        self._runs = [
            (alike[0], len(alike)) for alike in (list(run) for _, run in groupby(parts, lambda leaf: leaf.space))
        ]
        with located("action"):
            self._split(action, space, ())
        declared = any(not output.sizes and coagents[name].output is not None for name, output in self.outputs.items())
        self._bounds = self._own_bounds() if declared else None  # the env's own are applied in any case
        self.idle: dict[str, np.ndarray] = {}  # the raw output that the env gets in place of a held one
        self.omitted: dict[str, tuple[Any, ...]] = {}  # or the path of the part that it does not get
        for name, coagent in coagents.items():
            if coagent.idle is not None:
                with about(name), located("idle"):
                    self._add_idle(name, coagent)

    def build(self, held: Mapping[str, np.ndarray]) -> Any:
        """Builds a batch of env actions, from raw outputs [N, units, components]."""
        parts = [held[name].reshape(len(held[name]), -1) for name in self.outputs]
        flat = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)
        if self._bounds:
            flat = np.minimum(np.maximum(flat, self._bounds[0]), self._bounds[1])
        done = []
        start = 0
        for leaf, count in self._runs:
            own = flat[:, start : (start := start + count * leaf.width)]
            done += (
                [leaf.natural(own)]
                if count == 1
                else list(leaf.natural(own.reshape(len(own), count, -1).swapaxes(0, 1)))
            )
        return assemble(self._space, iter(done))

    def without(self, action: Any, names: Collection[str]) -> Any:
        """Leaves these coagents' parts out of one env's action: no key in a Dict, and None in a Tuple."""
        return _without(action, [self.omitted[name] for name in names]) if names else action

    def _own_bounds(self) -> tuple[np.ndarray, ...]:
        """Returns the bounds of every raw component. A coagent's may be narrower than the env's."""
        each = [(output, self._coagents[name].units or 1) for name, output in self.outputs.items()]
        return tuple(
            np.concatenate(
                [np.tile(np.full(o.width, far, "f") if o.sizes else vars(o)[end], units) for o, units in each]
            )
            for end, far in (("low", -np.inf), ("high", np.inf))
        )

    def _add_idle(self, name: str, coagent: CheckedCoagent) -> None:
        if not isinstance(coagent.idle, str):
            self.idle[name] = raw = self.outputs[name].raw(coagent.idle, "idle")
            if (self.outputs[name].seen(raw).astype(np.float32) != raw).any():
                raise CoagentError(
                    f"idle is {brief(coagent.idle)}, which is outside {brief(self.outputs[name].space)}."
                )
        elif self._paths.get(name) and coagent.units is None:
            self.omitted[name] = self._paths[name]
        else:
            raise CoagentError(
                f"idle can be {OMIT!r} only for a single coagent that gives one whole part of a Dict or a Tuple, but "
                f"the env takes {brief(self._space)}. Give idle the value that means doing nothing."
            )

    def _split(self, action: Any, space: Space, path: tuple[Any, ...]) -> None:
        if isinstance(action, str):
            self._paths[action] = path
            self._share([action], space)
            if space.shape is None:
                self.nested[action] = space
        elif isinstance(action, dict):
            if not isinstance(space, spaces.Dict) or set(action) != set(map(str, space.spaces)):
                raise CoagentError(
                    f"action has the keys {brief(list(action))}, but the env takes {brief(space)}. Use a mapping "
                    "with a Dict's own keys, and a list for any other space."
                )
            for key, part in space.spaces.items():
                self._split(action[str(key)], part, (*path, key))
        elif isinstance(space, spaces.Tuple | spaces.Dict) and len(action) == len(space):
            parts: Any = space.spaces.items() if isinstance(space, spaces.Dict) else enumerate(space)
            for inner, (key, part) in zip(action, parts, strict=True):
                self._split(inner, part, (*path, key))
        else:
            self._share(list(action_coagents(action)), space)

    def _share(self, names: Sequence[str], space: Space) -> None:
        """Deals out the components of `space`. Coagents without an `output` share what is left evenly."""
        parts = [Output(leaf) for _, leaf in leaves(space)]
        components = [(bool(p.sizes), low, high) for p in parts for low, high in zip(p.low, p.high, strict=True)]
        coagents = [self._coagents[name] for name in names]
        if len(names) == 1 and (coagents[0].units or 1) == 1 and len({bool(part.sizes) for part in parts}) == 2:
            parts, components = [Output(space)], [(False, 0, 0)] * len(components)  # one mixed output
        claimed = sum((c.units or 1) * Output(c.output).width for c in coagents if c.output is not None)
        free = sum(c.units or 1 for c in coagents if c.output is None)
        each, rest = divmod(len(components) - claimed, free) if free else (1, len(components) - claimed)
        if rest or each < 1:
            raise CoagentError(
                f"the outputs of {brief(list(names))} do not fit the env's {brief(space)}, which has "
                f"{len(components)} component(s). Name one coagent for each, or give outputs that add up."
            )
        start = 0
        for name, coagent in zip(names, coagents, strict=True):
            declared = None if coagent.output is None else Output(coagent.output)
            width = declared.width if declared else each
            units = coagent.units or 1
            mine = components[start : start + width * units]
            start += len(mine)
            if len({categorical for categorical, _, _ in mine}) > 1 or mine != mine[:width] * units:
                raise CoagentError(
                    f"coagent {name!r} would cover unlike parts of the env's {brief(space)}. "
                    "Split the action among several coagents, with a list or a mapping."
                )
            whole = len(parts) == 1 and width == len(components)
            needed = parts[0] if whole else Output(_space_of(mine[:width]))
            if declared and not _fits(declared, needed):
                raise CoagentError(
                    f"coagent {name!r} puts out {brief(declared.space)}, but its part of the env's action is "
                    f"{brief(needed.space)}. Leave 'output' out to take the env's."
                )
            self.outputs[name] = declared or needed


def _without(action: Any, paths: list[tuple[Any, ...]]) -> Any:
    below: dict[Any, list[tuple[Any, ...]]] = {}
    for key, *rest in paths:
        below.setdefault(key, []).append(tuple(rest))
    parts = action.items() if isinstance(action, dict) else enumerate(action)
    kept = {key: _without(part, below[key]) if key in below else part for key, part in parts if below.get(key) != [()]}
    return Partial(kept) if isinstance(action, dict) else tuple(map(kept.get, range(len(action))))


def _fits(declared: Output, needed: Output) -> bool:
    """Says whether an output fits: categories by their number, and a Box if its bounds reach the env's."""
    if declared.mixed or needed.mixed:
        return declared.space == needed.space
    if declared.sizes or needed.sizes:
        return declared.sizes == needed.sizes
    return bool(((declared.low <= needed.high) & (declared.high >= needed.low)).all())


def _space_of(components: Sequence[tuple[bool, Any, Any]]) -> Space:
    categorical, low, high = (np.array(column) for column in zip(*components, strict=True))
    if not categorical[0]:
        return spaces.Box(low, high, dtype=low.dtype.type)
    if len(low) == 1:
        return spaces.Discrete(int(high[0] - low[0] + 1), start=int(low[0]))
    return spaces.MultiDiscrete(high - low + 1, start=low)
