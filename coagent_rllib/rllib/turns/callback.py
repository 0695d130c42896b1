"""The callback that tells the learner which turns were executions."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from ray.rllib.callbacks.callbacks import RLlibCallback

from coagent_rllib.errors import CoagentError, warn
from coagent_rllib.rllib.base_runner import weights_in
from coagent_rllib.rllib.turns.env import CoagentEnv, outputs_in
from coagent_rllib.rllib.turns.filters import merge_agents_apart
from coagent_rllib.rllib.turns.stock import checks
from coagent_rllib.rllib.turns.stock.learner import prepare_learners
from coagent_rllib.rllib.turns.stock.runner import apply_action_masks, check_runners, prepare_env
from coagent_rllib.rllib.turns.stock.turn_notes import TurnNotes, log_execution_rates
from coagent_rllib.rllib.turns.trace import Fragment, Trace, Turn

_KEY = "coagent_fragment"


class ExecutionMaskCallback(RLlibCallback):
    """Tells the learner which turns were executions, and how much of the env's time each took.

    For stock PPO it notes that in each agent's infos, and makes the learner heed it. For CoagentLearner it lines the
    turns up as atomic steps and attaches those to each episode, since a cut puts one atomic step into two batches.
    """

    def __init__(self) -> None:
        super().__init__()
        self._traces: dict[int, Trace] = {}  # by env, for CoagentLearner
        self._notes: dict[int, TurnNotes] = {}  # by env, for stock PPO
        merge_agents_apart()

    def executes(self, env: CoagentEnv) -> np.ndarray:
        """Returns the mask of the turn just taken: one flag for each unit."""
        return env.last_executes

    def _notes_for(self, env: Any, config: Any) -> TurnNotes:
        return prepare_env(env, checks.checked_game(env, config), config, self.executes)

    def on_algorithm_init(self, *, algorithm: Any, **kwargs: Any) -> None:
        if checks.is_stock(algorithm.config):
            checks.check_config(algorithm.config)
            check_runners(algorithm)
            prepare_learners(algorithm)

    def on_environment_created(self, *, env_runner: Any, env: Any, **kwargs: Any) -> None:
        if not checks.is_stock(config := env_runner.config):
            return
        try:
            checks.check_config(config)
            self._notes = dict(enumerate(self._notes_for(single.unwrapped, config) for single in env.envs))
        except CoagentError:
            if not env_runner.worker_index:  # a remote one would die unheard, so `on_algorithm_init` raises it
                raise

    def on_episode_start(self, *, episode: Any, env: Any, env_index: int, **kwargs: Any) -> None:
        if self._notes:
            self._notes[env_index].begin()
            apply_action_masks(kwargs["env_runner"], self._notes)
            return
        single = env.envs[env_index].unwrapped
        if not isinstance(single, CoagentEnv):
            raise CoagentError(f"ExecutionMaskCallback needs a CoagentEnv, but the env is a {type(single).__name__}.")
        self._traces[env_index] = Trace(episode.id_, single.game)

    def on_episode_step(self, *, episode: Any, env: Any, env_index: int, **kwargs: Any) -> None:
        if self._notes:
            self._notes[env_index].note(episode)
            return
        single = env.envs[env_index].unwrapped
        trace = self._traces[env_index]
        name = single.last_turn
        executes = self.executes(single)
        if np.count_nonzero(executes):
            # Not the env's own inputs and outputs: connectors may stand between it and the module.
            node = single.wiring.nodes[name]
            own = episode.agent_episodes[name]
            seen = single.last_seen
            asked_again = episode.is_done or single.due() == name
            if seen is None:
                seen = own.get_observations(-2 if asked_again else -1)
            # `episode.get_actions` would copy all of the coagent's actions to add the hanging one.
            output = own.get_actions(-1) if asked_again else episode._hanging_actions_end[name]
            trace.turns[name] = Turn(executes, seen[: len(node.row)], outputs_in(node, output))
        if name == single.possible_agents[-1]:
            trace.end_atomic_step()
        if episode.is_done:
            episode.custom_data[_KEY] = trace.take()

    def on_sample_end(self, *, samples: list[Any], env_runner: Any, **kwargs: Any) -> None:
        if self._notes:
            log_execution_rates(env_runner.metrics, list(self._notes.values()))
            return
        traces = {trace.episode_id: trace for trace in self._traces.values()}
        for episode in samples:
            if not episode.is_done:
                episode.custom_data[_KEY] = traces[episode.id_].take()
            elif episode.env_t_started == 0 and (fragment := episode.custom_data[_KEY]) is not None:
                paid = fragment.rollout.reward
                if abs(episode.get_return() - paid.sum()) > 1e-5 * np.abs(paid).sum():
                    warn(
                        "your code changes rewards in the episodes of the turns sampler, which coagents do not learn "
                        "from. Change them in a learner connector, or use sampler='vector'."
                    )
        weights = weights_in(env_runner)
        for fragment in fragments_of(samples):
            fragment.sign(weights)
        for trace in traces.values():
            trace.carried = dict.fromkeys(trace.turns, weights) | trace.carried


def fragments_of(episodes: Iterable[Any]) -> list[Fragment]:
    try:
        return [fragment for episode in episodes if (fragment := episode.custom_data[_KEY]) is not None]
    except KeyError:
        raise CoagentError(
            "the episodes carry no execution masks. Add config.callbacks(ExecutionMaskCallback)."
        ) from None
