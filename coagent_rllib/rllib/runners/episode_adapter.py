"""Shows the loop's episodes to the user's callbacks and connectors as stock RLlib's runner does.

Steps are noted a batch at a time, and copied into an episode only when someone is about to look at it.
"""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
from gymnasium.spaces import Dict, Space, Tuple
from ray.rllib.core.columns import Columns
from ray.rllib.utils.metrics import ENV_TO_MODULE_CONNECTOR, MODULE_TO_ENV_CONNECTOR

from coagent_rllib.engine.loop import Adapter, Loop
from coagent_rllib.engine.recording.recorder import Recorder
from coagent_rllib.engine.transition import Transition
from coagent_rllib.parsing.spaces import leaves, reach, stack
from coagent_rllib.rllib.runners.connectors import Scaling, acted, observed
from coagent_rllib.rllib.runners.episode import EnvEpisode, Origin
from coagent_rllib.simulators.infos import Infos, by_env


class _Round(NamedTuple):
    """One step of all envs. Each field has an item for each."""

    observations: list[Any]
    actions: list[Any]
    rewards: list[Any]
    infos: list[Any]
    terminated: list[bool]
    truncated: list[bool]
    outputs: dict[str, list[Any]]  # what module-to-env connectors added


class EpisodeAdapter(Adapter):
    def __init__(self, runner: Any, loop: Loop, recorder: Recorder) -> None:
        self._runner = runner
        self._wiring = loop.wiring
        self._env = loop.copies.env
        self._recorder = recorder
        self._loop = loop
        self._observation_space, self._action_space = self._env.single_observation_space, self._env.single_action_space
        self._scaling = Scaling(self._action_space)
        self._hooks, self._size = runner.hooks, loop.size
        self._filtered = bool(runner._env_to_module.connectors)
        self._live = self._filtered or runner._module_to_env.connectors or self._hooks["on_episode_step"]
        self.explore, self.random_actions = True, False
        self.earlier: dict[str, list[EnvEpisode]] = defaultdict(list)  # the chunks of each running episode
        self.earned: dict[str, float] = {}  # and their return
        self._episodes: list[Any] = [None] * self._size
        self._ended: list[EnvEpisode] = []
        self._rounds: list[_Round] = []
        self._copied = [0] * self._size  # the rounds that each episode holds
        self._muted = np.zeros(self._size, bool)
        self._shared: dict[str, Any] = {}
        if loop.running:
            self._join(loop)

    def before_reset(self) -> None:
        self._muted[:], self._shared = False, {}
        for row in range(self._size):
            self._create(row)
        self.earlier.clear()
        self.earned.clear()

    def action(self, action: Any) -> Any:
        for_envs, self._actions, self._outputs = self._act(action)
        return for_envs

    def after_step(self, transition: Transition) -> None:
        answer, resetting = transition.answer, self._loop.copies.resetting
        fresh = resetting.tolist()
        flags = answer.terminated.tolist(), np.asarray(answer.truncated).tolist()
        observations = _rows(self._observation_space, answer.observation)
        rewards = list(np.array(answer.reward))
        now = _Round(observations, self._actions, rewards, self._infos(answer.info), *flags, self._outputs)
        self._rounds.append(now)
        eventful = np.flatnonzero(answer.done | resetting).tolist()
        for row in range(self._size) if self._live else eventful:
            if fresh[row]:
                self._start(row, now.observations[row], now.infos[row])
            else:
                self._catch_up(row)
        if self._filtered:
            columns = {Columns.OBS: observations, Columns.ACTIONS: now.actions, Columns.REWARDS: answer.reward}
            columns |= {Columns.INFOS: now.infos, Columns.TERMINATEDS: answer.terminated}
            self.seen = self._observe(self._episodes, columns | {Columns.TRUNCATEDS: answer.truncated})
        self._announce(transition, eventful)

    def after_reset(self, rows: np.ndarray) -> None:
        copies = self._loop.copies
        observations = _rows(self._observation_space, copies.observation)
        infos = self._infos(copies.info)
        begun = np.flatnonzero(rows).tolist()
        for row in begun:
            self._start(row, observations[row], infos[row])
        if self._filtered:
            columns = {Columns.OBS: [observations[row] for row in begun], Columns.INFOS: [infos[row] for row in begun]}
            seen = self._observe([self._episodes[row] for row in begun], columns)
            if len(begun) == self._size:
                self.seen = seen
            else:
                for path, _ in leaves(self._wiring.observation_space):
                    reach(self.seen, path)[begun] = reach(seen, path)
        for row in begun:
            self._call("on_episode_start", row)

    def take(self, cut: bool) -> list[EnvEpisode]:
        """Returns the episodes that have ended since the last call and then, with `cut`, the running ones so far."""
        taken = self._ended
        self._ended = []
        for row, episode in enumerate(self._episodes if cut else ()):
            if episode.is_reset:
                self._catch_up(row)
            if len(episode):
                self._episodes[row] = episode.cut(self._runner.config.episode_lookback_horizon)
                taken.append(self._sealed(episode))
                if self._hooks["on_episode_end"]:
                    self.earlier[episode.id_].append(episode)
        self._rounds = []
        self._copied = [0] * self._size
        return taken

    def _join(self, loop: Loop) -> None:
        """Creates episode objects for the episodes that began before a callback needed them."""
        observations = _rows(self._observation_space, loop.copies.observation)
        infos = self._infos(loop.copies.info)
        for row in range(self._size):
            self._create(row)
            if not loop.copies.resetting[row]:
                episode = self._episodes[row]
                episode.add_env_reset(observations[row], infos[row])
                episode.t = episode.t_started = int(loop.running_episodes.lengths[row])
                self.earned[episode.id_] = float(loop.running_episodes.returns[row])

    def _create(self, row: int) -> None:
        episode = EnvEpisode(observation_space=self._observation_space, action_space=self._action_space)
        episode.wiring, self._episodes[row] = self._wiring, episode
        self._call("on_episode_created", row)

    def _start(self, row: int, observation: Any, info: Any) -> None:
        self._episodes[row].add_env_reset(observation, info)
        self._copied[row] = len(self._rounds)

    def _catch_up(self, row: int) -> None:
        episode, first = self._episodes[row], self._copied[row]
        if first == len(self._rounds):
            return
        if not len(episode):
            rollout = self._recorder.rollout
            episode.origin = Origin(rollout, row, first * rollout.substeps)
        *missed, now = self._rounds[first:]
        if missed:
            episode.observations.data += [each.observations[row] for each in missed]
            episode.actions.data += [each.actions[row] for each in missed]
            episode.rewards.data += [each.rewards[row] for each in missed]
            episode.infos.data += [each.infos[row] for each in missed]
            episode.t += len(missed)
        episode.add_env_step(
            now.observations[row],
            now.actions[row],
            now.rewards[row],
            now.infos[row],
            terminated=now.terminated[row],
            truncated=now.truncated[row],
            extra_model_outputs={key: column[row] for key, column in now.outputs.items()} if now.outputs else None,
        )
        self._copied[row] = len(self._rounds)

    def _announce(self, transition: Transition, eventful: list[int]) -> None:
        """Calls the hooks. Envs beyond the wanted episodes run a spare one, as in RLlib, whose end is never shown."""
        valid, fresh, done = transition.valid, self._loop.copies.resetting, transition.answer.done
        stop = self._size
        if not self._loop.admitting and valid.any() and not (valid & ~done).any():
            stop = np.flatnonzero(valid)[-1] + 1  # RLlib stops at the last wanted episode's end
        self._muted[stop:] = True
        for row in range(self._size) if self._hooks["on_episode_step"] else eventful:
            self._call("on_episode_start" if fresh[row] else "on_episode_step", row)
            if done[row] and not fresh[row]:
                if valid[row]:
                    episode = self._episodes[row]
                    self._call("on_episode_end", row, prev_episode_chunks=self.earlier.pop(episode.id_, []))
                    self._ended.append(self._sealed(episode))
                else:
                    self._muted[row] = True
                self._create(row)

    def _call(self, hook: str, row: int, **more: Any) -> None:
        runner = self._runner
        if not self._muted[row]:
            for function in self._hooks[hook]:
                function(
                    episode=self._episodes[row],
                    env_runner=runner,
                    metrics_logger=runner.metrics,
                    env=self._env.unwrapped,
                    rl_module=runner.module,
                    env_index=row,
                    **more,
                )

    def _act(self, action: Any) -> tuple[Any, list[Any], dict[str, list[Any]]]:
        """Returns the batch for the envs, and for the episodes each env's action and what connectors added."""
        if self.random_actions:
            action = self._env.action_space.sample()
            return action, _rows(self._action_space, action), {}
        noted = _rows(self._action_space, self._scaling.to_module(action))
        if not self._runner._module_to_env.connectors:
            return action, noted, {}
        outputs = acted(self._runner._module_to_env, self._episodes, noted, **self._arguments(MODULE_TO_ENV_CONNECTOR))
        noted = outputs.pop(Columns.ACTIONS)
        if Columns.ACTIONS_FOR_ENV in outputs:
            return stack(self._action_space, outputs.pop(Columns.ACTIONS_FOR_ENV)), noted, outputs
        return self._scaling.to_env(stack(self._action_space, noted)), noted, outputs

    def _observe(self, episodes: list[Any], columns: dict[str, Any]) -> Any:
        return observed(self._runner._env_to_module, episodes, **self._arguments(ENV_TO_MODULE_CONNECTOR), **columns)

    def _arguments(self, prefix: str) -> dict[str, Any]:
        runner = self._runner
        shared = {"rl_module": runner.module, "explore": self.explore, "shared_data": self._shared}
        return {**shared, "metrics": runner.metrics, "metrics_prefix_key": (prefix,)}

    def _sealed(self, episode: EnvEpisode) -> EnvEpisode:
        return episode.to_numpy() if self._runner.config.episodes_to_numpy else episode

    def _infos(self, info: Infos) -> list[Any]:
        return [_copied(own) if own else {} for own in by_env(info, self._size)]


def _rows(space: Space, batch: Any) -> list[Any]:
    """Copies a batch's single values."""
    if isinstance(space, Dict):
        return [
            dict(zip(space, row, strict=True)) for row in zip(*(_rows(space[k], batch[k]) for k in space), strict=True)
        ]
    if isinstance(space, Tuple):
        return list(zip(*map(_rows, space, batch), strict=True))
    return list(batch.copy() if isinstance(batch, np.ndarray) else batch)


def _copied(value: Any) -> Any:
    """Copies an info, since an env may write over the one that it gave."""
    if isinstance(value, dict):
        return {key: _copied(inner) for key, inner in value.items() if key not in ("final_obs", "final_info")}
    return value.copy() if isinstance(value, np.ndarray) else value
