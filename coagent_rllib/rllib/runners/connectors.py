"""The user's connectors, run on the env's own episodes as stock PPO runs them."""

import copy
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Space
from ray.rllib.connectors.env_to_module import EnvToModulePipeline, MeanStdFilter
from ray.rllib.core.columns import Columns

from coagent_rllib.errors import CoagentError, brief, warn
from coagent_rllib.parsing.spaces import assemble, leaves, reach, stack

NO_SINGLE_MODULE = (
    "A network has no single distribution or value: each coagent has its own. Read episode.agent_episodes, "
    "or set sampler='turns' to see each coagent's turns."
)


class _MergedByName(EnvToModulePipeline):
    def merge_states(self, states: list[dict[str, Any]]) -> dict[str, Any]:
        """Merges by name. RLlib goes by position, so a filter behind a stateless piece would never be merged."""
        pieces = {type(piece).__name__: piece for piece in self.connectors}
        return {name: pieces[name].merge_states([state[name] for state in states]) for name in states[0]}


def env_to_module(config: Any, env: Any, spaces: Any) -> Any:
    """Builds a pipeline of the user's pieces alone."""
    stock = _without_defaults(config).build_env_to_module_connector(env=env, spaces=spaces, device=None)
    for piece in stock.connectors:  # RLlib's would fail on the first step, with no word of why
        if (
            type(piece) is MeanStdFilter
            and not piece._multi_agent
            and not isinstance(piece.input_observation_space, Box)
        ):
            raise CoagentError(
                f"MeanStdFilter needs a Box, but gets {brief(piece.input_observation_space)}. Put "
                "FlattenObservations before it, or set normalize_observations in its place."
            )
    return _MergedByName(stock.input_observation_space, stock.input_action_space, connectors=stock.connectors)


def module_to_env(config: Any, env: Any, spaces: Any) -> Any:
    return _without_defaults(config).build_module_to_env_connector(env=env, spaces=spaces)


def _without_defaults(config: Any) -> Any:
    bare = copy.copy(config)
    vars(bare).update(
        {f"add_default_connectors_to_{part}_pipeline": False for part in ("env_to_module", "module_to_env")}
    )
    return bare


def observed(pipeline: Any, episodes: Sequence[Any], **arguments: Any) -> Any:
    """Returns the observations that the network sees. A connector writes them into the batch or the episodes."""
    with _noting_reads(episodes):
        batch = pipeline(**{"rl_module": None, **arguments}, batch={}, episodes=episodes)
    if unread := sorted(batch.keys() - {Columns.OBS}):
        warn(f"an env-to-module connector wrote {unread} into the batch, and coagents read only 'obs'. Put it there.")
    if Columns.OBS in batch:
        items = _items(batch[Columns.OBS], episodes)
    else:
        items = [episode.observations.data[-1] for episode in episodes]
    try:
        return stack(pipeline.observation_space, items)
    except (ValueError, LookupError, TypeError):
        raise CoagentError(
            f"the env-to-module connectors gave {brief(items[0])}, but declare {brief(pipeline.observation_space)}. "
            "Say what they give in recompute_output_observation_space."
        ) from None


def acted(pipeline: Any, episodes: Sequence[Any], actions: Sequence[Any], **arguments: Any) -> dict[str, list[Any]]:
    """Returns each column after the connectors, by episode. `actions` is on the scale of `to_module`."""
    batch = _Outputs({Columns.ACTIONS: {(e.id_,): [action] for e, action in zip(episodes, actions, strict=True)}})
    with _noting_reads(episodes):
        batch = pipeline(**{"rl_module": None, **arguments}, batch=batch, episodes=episodes)
    return {key: _items(column, episodes) for key, column in batch.items()}


@contextmanager
def _noting_reads(episodes: Sequence[Any]) -> Iterator[None]:
    """Marks the episodes whose coagents' outputs a connector reads. A saved policy's are RLlib's own, and have none."""
    before = [getattr(episode, "reads", 0) for episode in episodes]
    yield
    for episode, reads in zip(episodes, before, strict=True):
        if getattr(episode, "reads", 0) > reads:
            episode.steered = True


def _items(column: Any, episodes: Sequence[Any]) -> list[Any]:
    return [column[episode.id_,][-1] for episode in episodes] if isinstance(column, dict) else list(column)


class _Outputs(dict):
    def __missing__(self, key: str) -> Any:
        raise CoagentError(f"a module-to-env connector reads batch[{key!r}]. {NO_SINGLE_MODULE}")


class Scaling:
    """Scales batches of bounded Box actions to and from -1..1, on which stock PPO's episodes hold them."""

    def __init__(self, space: Space) -> None:
        self._space = space

    def to_module(self, actions: Any) -> Any:
        return self._map(
            actions, lambda box, a: (a - box.low) * 2 / np.where(box.high > box.low, box.high - box.low, 1) - 1
        )

    def to_env(self, actions: Any) -> Any:
        return self._map(
            actions, lambda box, a: np.clip(box.low + (a + 1) * (box.high - box.low) / 2, box.low, box.high)
        )

    def _map(self, actions: Any, change: Any) -> Any:
        def one(leaf: Space, batch: Any) -> Any:
            scaled = isinstance(leaf, Box) and leaf.low.dtype.kind == "f" and leaf.is_bounded()
            return change(leaf, np.asarray(batch)).astype(leaf.dtype) if scaled else batch

        return assemble(self._space, (one(leaf, reach(actions, path)) for path, leaf in leaves(self._space)))
