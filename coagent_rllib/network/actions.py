"""How the env's action is split among coagents, and put together again."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium import Space, spaces

from coagent_rllib.errors import CoagentError, brief, located, suggest
from coagent_rllib.network import limits, values
from coagent_rllib.network.coagent import Coagent
from coagent_rllib.network.outputs import Output
from coagent_rllib.network.spaces import assemble, leaves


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


class ActionPlan:
    """Splits the action. `outputs` holds that of each acting coagent, in the order of the action's components."""

    def __init__(self, action: Any, coagents: Mapping[str, Coagent], space: Space) -> None:
        self._coagents = coagents
        self._space = space
        self.outputs: dict[str, Output] = {}
        with located("action", label="the env's action space"):
            self._leaves = [Output(leaf) for _, leaf in leaves(space)]
        with located("action"):
            self._split(action, space)

    def build(self, held: Mapping[str, np.ndarray]) -> Any:
        """Builds a batch of env actions, from raw outputs [N, units, components]."""
        parts = [output.seen(held[name]).reshape(len(held[name]), -1) for name, output in self.outputs.items()]
        flat = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)
        done, start = [], 0
        for leaf in self._leaves:
            done.append(leaf.natural(flat[:, start : start + leaf.width]))
            start += leaf.width
        return assemble(self._space, iter(done))

    def _split(self, action: Any, space: Space) -> None:
        if isinstance(action, str):
            self._share([action], space)
        elif isinstance(action, dict):
            if not isinstance(space, spaces.Dict) or set(action) != set(map(str, space.spaces)):
                raise CoagentError(
                    f"action has the keys {brief(list(action))}, but the env takes {brief(space)}. Use a mapping "
                    "with a Dict's own keys, and a list for any other space."
                )
            for key, part in space.spaces.items():
                self._split(action[str(key)], part)
        elif isinstance(space, spaces.Tuple | spaces.Dict) and len(action) == len(space):
            for inner, part in zip(action, space.values() if isinstance(space, spaces.Dict) else space, strict=True):
                self._split(inner, part)
        else:
            self._share(list(action_coagents(action)), space)

    def _share(self, names: Sequence[str], space: Space) -> None:
        """Deals out the components of `space`. Coagents without an `output` share what is left evenly."""
        parts = [Output(leaf) for _, leaf in leaves(space)]
        components = [(bool(p.sizes), low, high) for p in parts for low, high in zip(p.low, p.high, strict=True)]
        coagents = [self._coagents[name] for name in names]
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
            width, units = declared.width if declared else each, coagent.units or 1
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


def _fits(declared: Output, needed: Output) -> bool:
    """Says whether an output fits: categories by their number, and a Box if its bounds reach the env's."""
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
