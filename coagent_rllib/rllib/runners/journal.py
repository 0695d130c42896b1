"""Stands between the sampler and the envs, and shows the user's code their episodes as stock RLlib's runner does.

Steps are noted a batch at a time, and copied into an episode only when someone is about to look at it.
"""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
from gymnasium.spaces import Dict, Space, Tuple
from gymnasium.vector import AutoresetMode
from ray.rllib.core.columns import Columns
from ray.rllib.utils.metrics import ENV_TO_MODULE_CONNECTOR, MODULE_TO_ENV_CONNECTOR

from coagent_rllib.learning.sampling.sampler import Sampler
from coagent_rllib.network.infos import Infos, by_env
from coagent_rllib.network.spaces import leaves, reach, stack
from coagent_rllib.rllib.runners.connectors import Scaling, acted, observed
from coagent_rllib.rllib.runners.episode import EnvEpisode, Origin


class _Round(NamedTuple):
    """One step of all envs. Each field has an item for each."""

    observations: list[Any]
    actions: list[Any]
    rewards: list[Any]
    infos: list[Any]
    terminated: list[bool]
    truncated: list[bool]
    outputs: dict[str, list[Any]]  # what module-to-env connectors added


class Journal:
    def __init__(self, runner: Any, sampler: Sampler) -> None:
        self._runner, self._sampler, self._envs = runner, sampler, sampler.raw
        self._observation_space, self._action_space = (
            runner.env.single_observation_space,
            runner.env.single_action_space,
        )
        self._scaling = Scaling(self._action_space)
        self._hooks, self._size = runner.hooks, sampler.size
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
        self._seen: Any = None
        if sampler.running:
            self._join()

    @property
    def resetting(self) -> np.ndarray:
        return self._envs.resetting

    def reset(self, seeds: np.random.SeedSequence | None) -> tuple[Any, ...]:
        self._muted[:], self._shared = False, {}
        for row in range(self._size):
            self._create(row)
        self.earlier.clear()
        self.earned.clear()
        self._begin(list(range(self._size)), *self._envs.reset(seeds))
        return self._shown(self._envs.observation, self._envs.info)

    def step(self, action: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        fresh = self._envs.resetting.tolist()
        action, noted, outputs = self._act(action)
        reward, terminated, done = self._envs.step(action)
        observation, info = self._envs.last()
        flags = terminated.tolist(), np.asarray(self._envs.truncated).tolist()
        now = _Round(
            _rows(self._observation_space, observation),
            noted,
            list(np.array(reward)),
            self._infos(info),
            *flags,
            outputs,
        )
        self._rounds.append(now)
        for row in range(self._size) if self._live else np.flatnonzero(done | fresh).tolist():
            if fresh[row]:
                self._start(row, now.observations[row], now.infos[row])
            else:
                self._catch_up(row)
        if self._filtered:
            columns = {Columns.OBS: now.observations, Columns.ACTIONS: noted, Columns.REWARDS: reward}
            columns |= {Columns.INFOS: now.infos, Columns.TERMINATEDS: terminated}
            self._seen = self._observe(self._episodes, columns | {Columns.TRUNCATEDS: self._envs.truncated})
        self._announce(np.array(fresh), done)
        return reward, terminated, done

    def last(self) -> tuple[Any, ...]:
        return self._shown(*self._envs.last())

    def resume(self) -> tuple[Any, ...]:
        fresh, observation, info = self._envs.resume()
        if self._envs.mode != AutoresetMode.NEXT_STEP and fresh.any():
            self._begin(np.flatnonzero(fresh).tolist(), observation, info)
        return fresh, *self._shown(observation, info)

    def take(self, cut: bool) -> list[EnvEpisode]:
        """The episodes that have ended since the last call and then, with `cut`, the running ones so far."""
        taken, self._ended = self._ended, []
        for row, episode in enumerate(self._episodes if cut else ()):
            if episode.is_reset:
                self._catch_up(row)
            if len(episode):
                rest = episode.cut(len_lookback_buffer=self._runner.config.episode_lookback_horizon)
                self._episodes[row] = EnvEpisode.of(rest, self._sampler.wiring)
                taken.append(self._sealed(episode))
                if self._hooks["on_episode_end"]:
                    self.earlier[episode.id_].append(episode)
        self._rounds, self._copied = [], [0] * self._size
        return taken

    def _join(self) -> None:
        """Takes up the episodes that the sampler began while nobody looked."""
        observations, infos = _rows(self._observation_space, self._envs.observation), self._infos(self._envs.info)
        for row in range(self._size):
            self._create(row)
            if not self.resetting[row]:
                episode = self._episodes[row]
                episode.add_env_reset(observations[row], infos[row])
                episode.t = episode.t_started = int(self._sampler.lengths[row])
                self.earned[episode.id_] = float(self._sampler.returns[row])

    def _create(self, row: int) -> None:
        episode = EnvEpisode(observation_space=self._observation_space, action_space=self._action_space)
        episode.wiring, self._episodes[row] = self._sampler.wiring, episode
        self._call("on_episode_created", row)

    def _start(self, row: int, observation: Any, info: Any) -> None:
        self._episodes[row].add_env_reset(observation, info)
        self._copied[row] = len(self._rounds)

    def _begin(self, rows: list[int], observation: Any, info: Infos) -> None:
        """For a reset that took no step."""
        observations, infos = _rows(self._observation_space, observation), self._infos(info)
        for row in rows:
            self._start(row, observations[row], infos[row])
        if self._filtered:
            columns = {Columns.OBS: [observations[row] for row in rows], Columns.INFOS: [infos[row] for row in rows]}
            seen = self._observe([self._episodes[row] for row in rows], columns)
            if len(rows) == self._size:
                self._seen = seen
            else:
                for path, _ in leaves(self._sampler.wiring.observation_space):
                    reach(self._seen, path)[rows] = reach(seen, path)
        for row in rows:
            self._call("on_episode_start", row)

    def _catch_up(self, row: int) -> None:
        episode, first = self._episodes[row], self._copied[row]
        if first == len(self._rounds):
            return
        if not len(episode):
            rollout = self._sampler.recorder.rollout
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

    def _announce(self, fresh: np.ndarray, done: np.ndarray) -> None:
        """Envs beyond the wanted episodes run a spare one, as under stock RLlib. Its end is never shown."""
        valid, stop = self._sampler.valid, self._size
        if not self._sampler.admitting and valid.any() and not (valid & ~done).any():
            stop = np.flatnonzero(valid)[-1] + 1  # RLlib stops at the last wanted episode's end
        self._muted[stop:] = True
        for row in range(self._size) if self._hooks["on_episode_step"] else np.flatnonzero(done | fresh).tolist():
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
        for function in () if self._muted[row] else self._hooks[hook]:
            function(
                episode=self._episodes[row],
                env_runner=runner,
                metrics_logger=runner.metrics,
                env=self._envs.env.unwrapped,
                rl_module=runner.module,
                env_index=row,
                **more,
            )

    def _act(self, action: Any) -> tuple[Any, list[Any], dict[str, list[Any]]]:
        """The batch for the envs, and for the episodes each env's action and what connectors added."""
        if self.random_actions:
            action = self._envs.env.action_space.sample()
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

    def _shown(self, observation: Any, info: Infos) -> tuple[Any, ...]:
        return self._seen if self._filtered else observation, info, observation

    def _sealed(self, episode: EnvEpisode) -> EnvEpisode:
        return episode.to_numpy() if self._runner.config.episodes_to_numpy else episode

    def _infos(self, info: Infos) -> list[Any]:
        return [_copied(own) if own else {} for own in by_env(info, self._size)]


def _rows(space: Space, batch: Any) -> list[Any]:
    """Copies of a batch's single values."""
    if isinstance(space, Dict):
        return [
            dict(zip(space, row, strict=True)) for row in zip(*(_rows(space[k], batch[k]) for k in space), strict=True)
        ]
    if isinstance(space, Tuple):
        return list(zip(*map(_rows, space, batch), strict=True))
    return list(batch.copy() if isinstance(batch, np.ndarray) else batch)


def _copied(value: Any) -> Any:
    """An env may write over the info that it gave."""
    if isinstance(value, dict):
        return {key: _copied(inner) for key, inner in value.items() if key not in ("final_obs", "final_info")}
    return value.copy() if isinstance(value, np.ndarray) else value
