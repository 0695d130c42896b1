"""Hands a policy the user's connectors: as numbers where that is enough, else as frozen copies that it runs."""

import copy
import dataclasses
import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np
from gymnasium import Env, Space, spaces
from gymnasium.vector import VectorEnv
from gymnasium.vector.utils import batch_space
from ray.rllib.algorithms.algorithm import Algorithm
from ray.rllib.algorithms.algorithm_config import AlgorithmConfig
from ray.rllib.connectors import env_to_module as inward
from ray.rllib.connectors import module_to_env as outward
from ray.rllib.connectors.env_to_module import FlattenObservations, MeanStdFilter
from ray.rllib.core.columns import Columns
from ray.rllib.env import INPUT_ENV_SINGLE_SPACES, INPUT_ENV_SPACES
from ray.rllib.env.multi_agent_episode import MultiAgentEpisode
from ray.rllib.env.single_agent_episode import SingleAgentEpisode
from ray.rllib.env.utils.infinite_lookback_buffer import InfiniteLookbackBuffer
from ray.rllib.utils.filter import RunningStat
from ray.rllib.utils.numpy import SMALL_NUMBER

from coagent_rllib.engine.blackboard import ALL
from coagent_rllib.engine.stepper import Chooser, Stepper
from coagent_rllib.engine.walk import Turns, Walk, one_by_one
from coagent_rllib.errors import CoagentError, brief, warn
from coagent_rllib.network.layout.node import Node
from coagent_rllib.network.layout.wiring import Wiring
from coagent_rllib.parsing.spaces import pick, stack
from coagent_rllib.policy.connectors import Connectors, Piece, carried, rebuilt
from coagent_rllib.policy.filters import Filter, Filters, flat_order, is_one_hot
from coagent_rllib.rllib.runners import connectors
from coagent_rllib.rllib.runners.vector import VectorRunner
from coagent_rllib.rllib.turns.env import split_answer, turn_spaces
from coagent_rllib.rllib.turns.filters import for_each_agent

_FLATTEN = getattr(FlattenObservations, "func", FlattenObservations)  # RLlib exports a partial of the class
# What RLlib's own runner puts around the user's pieces.
_DEFAULTS = (
    *(inward.AddObservationsFromEpisodesToBatch, inward.AddTimeDimToBatchAndZeroPad, inward.AgentToModuleMapping),
    *(inward.AddStatesFromEpisodesToBatch, inward.BatchIndividualItems, inward.NumpyToTensor),
    *(outward.GetActions, outward.TensorToNumpy, outward.UnBatchToIndividualItems, outward.ModuleToAgentUnmapping),
    *(outward.RemoveSingleTsTimeRankFromBatch, outward.NormalizeAndClipActions, outward.ListifyDataForVectorEnv),
)


@carried.register
def _carried(algorithm: Algorithm, wiring: Wiring) -> Connectors:
    if (runner := algorithm.env_runner) is None:
        pipelines = algorithm.env_to_module_connector, algorithm.module_to_env_connector
    else:
        pipelines = runner._env_to_module, runner._module_to_env
    by_turns = not isinstance(runner, VectorRunner)
    before, after = (_with(pipeline, [_copied(piece) for piece in _own(pipeline)]) for pipeline in pipelines)
    space = wiring.observation_space if by_turns or not before.connectors else before.input_observation_space
    filters = None if after.connectors else _as_filters(before.connectors, wiring, space, by_turns)
    pieces = [tuple(Piece(type(p).__name__, _state_of(p)) for p in side.connectors) for side in (before, after)]
    known = Connectors(space, by_turns, pieces[0], pieces[1], filters is None, filters or Filters())
    return _running(known, wiring, before, after)


@rebuilt.register
def _rebuilt(config: AlgorithmConfig, wiring: Wiring, stored: Connectors) -> Connectors:
    before, after = (_with(pipeline, _own(pipeline)) for pipeline in _built(config, wiring, stored))
    built = [*before.connectors, *after.connectors]
    if (names := [type(piece).__name__ for piece in built]) != stored.names:
        raise CoagentError(
            f"config builds the connectors {names}, but the policy was saved with {stored.names}. Pass the config "
            "that trained it, or restore its checkpoint and use CoagentPolicy.from_algorithm."
        )
    if before.connectors and not stored.by_turns and before.observation_space != wiring.observation_space:
        raise CoagentError(
            f"the connectors of config give {brief(before.observation_space)}, but the network was trained on "
            f"{brief(wiring.observation_space)}. Give them the arguments that they had in training."
        )
    for piece, (name, state) in zip(built, (*stored.env_to_module, *stored.module_to_env), strict=True):
        if state is None:
            warn(
                f"the state of the connector {name} was not plain data, so the policy lacks it and may act wrongly. "
                "Restore the checkpoint, and use CoagentPolicy.from_algorithm."
            )
        elif state:
            _set_state(piece, state)
    return _running(stored, wiring, before, after)


def _built(config: Any, wiring: Wiring, stored: Connectors) -> tuple[Any, Any]:
    """Builds the connectors without making the env, which may not exist where a policy is deployed."""
    single = _turn_spaces(wiring) if stored.by_turns else (stored.observation_space, wiring.action_space)
    batched = [batch_space(space, 1) for space in single]
    env = SimpleNamespace(single_observation_space=single[0], single_action_space=single[1], num_envs=1)
    env.observation_space, env.action_space, env.unwrapped = *batched, env
    if stored.by_turns and config._env_to_module_connector is not None:
        config = copy.copy(config)
        vars(config)["_env_to_module_connector"] = for_each_agent(config._env_to_module_connector)
    given = {INPUT_ENV_SINGLE_SPACES: single, INPUT_ENV_SPACES: tuple(batched)}
    try:
        return connectors.env_to_module(config, env, given), connectors.module_to_env(config, env, given)
    except AttributeError as error:
        if error.obj is not env:
            raise
        raise CoagentError(
            f"a connector is built from env.{error.name}, but a loaded policy has only the env's spaces. "
            "Restore the checkpoint, and use CoagentPolicy.from_algorithm."
        ) from None


def _turn_spaces(wiring: Wiring) -> tuple[Space, Space]:
    observations, actions = turn_spaces(wiring)
    return spaces.Dict(observations), spaces.Dict(actions)


def _own(pipeline: Any) -> list[Any]:
    pieces = list(pipeline.connectors)
    while pieces and type(pieces[-1]) in _DEFAULTS:
        pieces.pop()
    # Before a piece of the user's, this one is theirs too: it fills the batch that they change.
    return [p for p in pieces if type(p) not in _DEFAULTS or type(p) is inward.AddObservationsFromEpisodesToBatch]


def _with(pipeline: Any, pieces: list[Any]) -> Any:
    other = copy.copy(pipeline)
    other.connectors = pieces
    return other


def _copied(piece: Any) -> Any:
    """Copies a connector. An env is shared, and so is what cannot be copied, such as a lock."""
    other = object.__new__(type(piece))
    vars(other).update(vars(piece))
    memo = {id(piece): other} | {id(v): v for v in vars(piece).values() if isinstance(v, Env | VectorEnv)}
    for key, value in vars(piece).items():
        with suppress(Exception):
            vars(other)[key] = copy.deepcopy(value, tried := dict(memo))
            memo = tried  # only now, since a failed copy leaves half-made objects in it
    return other


def _state_of(piece: Any) -> Any:
    """Returns a connector's state as plain data. MeanStdFilter's own holds a pickle, which no policy file may."""
    state = piece.get_state() or {}
    if isinstance(piece, MeanStdFilter):
        return _with_statistics(state, lambda packed: dict(vars(RunningStat.from_state(packed))))
    with suppress(Exception):
        return copy.deepcopy(state)
    return None


def _set_state(piece: Any, state: Any) -> None:
    if isinstance(piece, MeanStdFilter):
        state = _with_statistics(state, lambda plain: RunningStat.to_state(SimpleNamespace(**plain)))
    piece.set_state(copy.deepcopy(state))


def _with_statistics(state: Mapping[Any, Any], change: Any) -> dict[Any, Any]:
    key = "running_stats"
    return {
        agent: {**own, key: [change(one) for one in own[key]]} if isinstance(own, dict) and key in own else own
        for agent, own in state.items()
    }


def _as_filters(pieces: Sequence[Any], wiring: Wiring, space: Space, by_turns: bool) -> Filters | None:
    """Converts RLlib's own MeanStdFilters, perhaps after its FlattenObservations, and gives None for all else."""
    flatten = bool(pieces) and not by_turns and _flattens_plainly(pieces[0], space)
    rest = pieces[flatten:]
    if any(type(piece) is not MeanStdFilter for piece in rest):
        return None
    states = [piece.get_state() for piece in rest]
    if any(len(own["running_stats"]) != 1 for state in states for own in state.values()):
        return None
    if not by_turns:
        plain = flatten or not rest or isinstance(space, spaces.Box)
        return Filters(flatten, tuple(frozen_filter(state[None], ...) for state in states)) if plain else None
    widths = {name: wiring.blueprints[node.policy].width for name, node in wiring.learners.items()}
    filters = {
        name: tuple(frozen_filter(s[name], slice(width)) for s in states) for name, width in widths.items() if width
    }
    return Filters(of_coagents=filters if states else {})


def _flattens_plainly(piece: Any, space: Space) -> bool:
    if type(piece) is not _FLATTEN or getattr(piece, "_keys_to_remove", None):
        return False
    parts: list[Any] = [leaf for _, leaf in flat_order(space)]
    return all(
        not np.any(leaf.start) and len(leaf.shape) <= 1
        if is_one_hot(leaf)
        else isinstance(leaf, spaces.Box | spaces.MultiBinary)
        for leaf in parts
    )


def frozen_filter(state: Mapping[str, Any], columns: Any) -> Filter:
    """Converts the state of a MeanStdFilter for one agent, or for those of its columns."""
    statistics = RunningStat.from_state(state["running_stats"][0])
    shift = statistics.mean if state["de_mean_to_zero"] else np.zeros(statistics.shape)
    scale = statistics.std + SMALL_NUMBER if state["de_std_to_one"] else np.ones(statistics.shape)
    shift, scale = (np.array(part, np.float64)[columns] for part in (shift, scale))
    return Filter(shift, scale, float(state["clip_by_value"] or math.inf))


def _running(known: Connectors, wiring: Wiring, before: Any, after: Any) -> Connectors:
    if not known.need_code:
        return known
    kind = _OnTurns if known.by_turns else _OnEnv
    return dataclasses.replace(known, running=kind(wiring, before, after))


class _UntoldRewards(InfiniteLookbackBuffer):
    def get(self, *args: Any, **kwargs: Any) -> Any:
        raise CoagentError(
            "a connector of this policy reads rewards. Pass each step's: policy.act(observation, info, reward=reward). "
            "Then reset() begins the episode anew."
        )


class _Frozen:
    """Keeps the episode that the connectors read, and undoes what they learn."""

    def __init__(self, wiring: Wiring, before: Any, after: Any) -> None:
        self._wiring, self._before, self._after = wiring, before, after
        self._states = []
        for piece in (*before.connectors, *after.connectors):
            if isinstance(piece, MeanStdFilter):
                piece._update_stats = False
            elif state := _state_of(piece):
                self._states.append((piece, state))
        self.reset()

    def reset(self) -> None:
        self._episode: Any = None
        self._action: Any = None  # the last, as the episode will hold it
        self._outputs: dict[str, Any] = {}
        self._shared: dict[str, Any] = {}

    def step(
        self,
        stepper: Stepper,
        choose: Chooser,
        observation: Any,
        info: Mapping[str, Any],
        reward: Any,
        explore: bool,
    ) -> Any:
        self._arguments = {"rl_module": None, "explore": explore, "shared_data": self._shared}
        try:
            # Copies, since an env may reuse its buffers.
            return self._step(stepper, choose, copy.deepcopy(observation), dict(info), reward)
        finally:
            for piece, state in self._states:
                _set_state(piece, state)

    def _step(self, stepper: Stepper, choose: Chooser, observation: Any, info: dict[str, Any], reward: Any) -> Any:
        raise NotImplementedError

    @staticmethod
    def _told(reward: Any, episode: Any) -> Any:
        """Returns the reward to note. If none was given, it makes reading the episode's an error."""
        if reward is None:
            episode.rewards = _UntoldRewards(episode.rewards.data, episode.rewards.lookback, episode.rewards.space)
        return math.nan if reward is None else reward


class _OnEnv(_Frozen):
    def _step(self, stepper: Stepper, choose: Chooser, observation: Any, info: dict[str, Any], reward: Any) -> Any:
        space = self._wiring.action_space
        true_info = dict(info)
        columns = {Columns.OBS: [observation], Columns.INFOS: [info]}
        if self._episode is None:
            own = self._before.input_observation_space if self._before.connectors else self._wiring.observation_space
            episode = SingleAgentEpisode(observation_space=own, action_space=space)
            episode.add_env_reset(observation, info)
        else:
            episode = self._episode
            paid = np.float64(self._told(reward, episode))  # as a vector env gives it
            episode.add_env_step(observation, self._action, paid, info, extra_model_outputs=self._outputs or None)
            columns |= {Columns.ACTIONS: [self._action], Columns.REWARDS: np.array([paid])}
            columns |= dict.fromkeys((Columns.TERMINATEDS, Columns.TRUNCATEDS), np.zeros(1, bool))
        raw = observation
        if self._before.connectors:  # an empty pipeline has no spaces
            seen = connectors.observed(self._before, [episode], **self._arguments, **columns)
            observation = pick(self._wiring.observation_space, seen, 0)
        stepper.observe_one(observation, true_info, raw)
        stepper.decide(choose)
        scaling = connectors.Scaling(space)
        self._episode = episode
        self._action = pick(space, scaling.to_module(stepper.action()), 0)
        if not self._after.connectors:
            return stepper.action_one()
        outputs = connectors.acted(self._after, [episode], [self._action], **self._arguments)
        self._outputs = {key: column[0] for key, column in outputs.items()}
        self._action = self._outputs.pop(Columns.ACTIONS)
        if Columns.ACTIONS_FOR_ENV in self._outputs:
            return self._outputs.pop(Columns.ACTIONS_FOR_ENV)
        return stepper.action_of(scaling.to_env(stack(space, [self._action])), 0)


class _OnTurns(_Frozen):
    """Runs connectors on turns. As in training, every coagent takes one, whether it executes or not."""

    @cached_property
    def _turns(self) -> tuple[Turns, Turns]:
        return one_by_one(self._wiring, self._wiring.learners)

    def _step(self, stepper: Stepper, choose: Chooser, observation: Any, info: dict[str, Any], reward: Any) -> Any:
        stepper.observe_one(observation, info)
        walk = Walk(stepper, *self._turns)
        for _ in range(self._wiring.network.substeps * len(self._wiring.learners)):
            (node,) = walk.ask()
            executed = stepper.executed[node.name]
            seen = self._seen(node, stepper.board.take(node.row, 1), {**info, "executes": bool(executed.any())}, reward)
            chosen = choose(node, seen[:, : len(node.columns)], stepper.model_state[node.name], ALL)
            raw, state = self._answered(node, *chosen)
            if executed.any():
                stepper.remember(node, state)
                stepper.drawn[node.name][executed] = raw[executed]
            reward = 0.0
            if walk.answer():
                stepper.advance()
        return stepper.action_one()

    def _seen(self, node: Node, inputs: np.ndarray, info: dict[str, Any], reward: Any) -> np.ndarray:
        shown = {node.name: inputs[0].copy() if inputs.size else np.zeros(1, np.float32)}
        infos = {node.name: info}
        if self._episode is None:
            observation_space, action_space = _turn_spaces(self._wiring)
            self._episode = MultiAgentEpisode(
                observation_space=observation_space,
                action_space=action_space,
                agent_to_module_mapping_fn=lambda name, *_: self._wiring.nodes[name].policy,
            )
            self._episode.add_env_reset(observations=shown, infos=infos)
        else:
            (last,) = self._action
            paid = self._told(reward, self._episode.agent_episodes[last])
            self._episode.add_env_step(shown, self._action, {last: paid}, infos)
        batch = self._before(batch={}, episodes=[self._episode], **self._arguments)
        if Columns.OBS in batch:
            seen = batch[Columns.OBS][self._key(node)][-1]
        else:
            seen = self._episode.agent_episodes[node.name].get_observations(-1)
        width = self._wiring.blueprints[node.policy].width
        inputs[0, :width] = seen[:width]  # an action mask stays as it is
        return inputs

    def _answered(self, node: Node, raw: np.ndarray, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        key = self._key(node)
        whole = node.output.sizes and not state.size
        flat = np.append(raw, state).astype(np.int64 if whole else np.float32)
        batch = self._after(batch={Columns.ACTIONS: {key: [flat]}}, episodes=[self._episode], **self._arguments)
        self._action = {node.name: batch[Columns.ACTIONS][key][-1]}
        return split_answer(node, batch.get(Columns.ACTIONS_FOR_ENV, batch[Columns.ACTIONS])[key][-1])

    def _key(self, node: Node) -> tuple[str, str, str]:
        return self._episode.id_, node.name, node.policy
