"""The one boundary of a vector env that we did not put together: its answers become arrays, and are checked."""

import copy
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv

from coagent_rllib.errors import EnvError, brief, warn
from coagent_rllib.network.signal import ACTS, AGENT_REWARD
from coagent_rllib.parsing.spaces import assemble, leaves, pick, reach
from coagent_rllib.simulators.action_masks import MASK_KEY, mask_method
from coagent_rllib.simulators.infos import Infos, by_env
from coagent_rllib.simulators.teams.dicts import agents_of, gives_flags

FINAL_OBSERVATION, FINAL_INFO = "final_obs", "final_info"  # Gymnasium's keys, where a step also resets
_OLDER_KEYS = ("final_observation", "terminal_observation")


class CheckedBatch:
    """Steps a vector env that may answer in torch tensors, give rewards by agent, or give no last observation."""

    def __init__(self, env: VectorEnv, mode: AutoresetMode, name: str) -> None:
        self._env = env
        self._name = name
        self._size = env.num_envs
        self._resets_within_step = mode is AutoresetMode.SAME_STEP
        self._space = env.single_observation_space
        self._shapes = [(path, leaf.shape) for path, leaf in leaves(self._space)]
        self._shape = None if self._space.shape is None else (self._size, *self._space.shape)
        self._agents = agents_of(self._space, env.single_action_space)
        self._masks = mask_method(env)
        self._device: Any = None  # of its observations, if they are tensors. It then gets its actions there too.
        self._previous: Any = None  # the observations that it last gave

    def reset(self, **arguments: Any) -> tuple[Any, Infos]:
        answer = self._env.reset(**arguments)
        if not isinstance(answer, tuple | list) or len(answer) != 2:
            raise self._misfit("reset()", brief(answer), "(observations, infos)")
        self._device = _device_of(answer[0])
        observation, info = self._observations(answer[0], "reset()"), self._infos(answer[1], "reset()")
        if self._resets_within_step:
            self._previous = copy.deepcopy(observation)
        return observation, self._for_team(info, {}, {}) if self._agents else info

    def step(self, action: Any) -> tuple[Any, np.ndarray, np.ndarray, np.ndarray, Infos]:
        answer = self._env.step(action if self._device is None else self._tensors(action))
        if self._is_plain(answer):
            return answer[0], answer[1], answer[2].copy(), answer[3].copy(), answer[4]
        if not isinstance(answer, tuple | list) or len(answer) != 5:
            raise self._misfit("step()", brief(answer), "(observations, rewards, terminations, truncations, infos)")
        observation, info = self._observations(answer[0], "step()"), self._infos(answer[4], "step()")
        reward, rewards = self._rewards(answer[1])
        terminated, truncated, ended = self._endings(answer[2], answer[3])
        if self._resets_within_step:
            if (done := terminated | truncated).any():
                info = self._with_last_observations(by_env(info, self._size), done, terminated)
            self._previous = copy.deepcopy(observation)
        return (
            observation,
            reward,
            terminated,
            truncated,
            self._for_team(info, rewards, ended) if self._agents else info,
        )

    def _is_plain(self, answer: Any) -> bool:
        """Says whether an answer can go on as it is. That spares the fastest envs the conversions."""
        if self._resets_within_step or self._agents or self._masks or type(answer) is not tuple or len(answer) != 5:
            return False
        observation, reward, terminated, truncated, info = answer
        return (
            type(observation) is type(reward) is type(terminated) is type(truncated) is np.ndarray
            and observation.shape == self._shape
            and reward.shape == terminated.shape == truncated.shape == (self._size,)
            and terminated.dtype == truncated.dtype == bool
            and type(info) is dict
            and not info
        )

    def _tensors(self, action: Any) -> Any:
        torch = sys.modules["torch"]
        space = self._env.single_action_space
        return assemble(space, (torch.as_tensor(reach(action, path), device=self._device) for path, _ in leaves(space)))

    def _observations(self, given: Any, call: str) -> Any:
        if type(given) is np.ndarray and given.shape == self._shape:
            return given
        parts = []
        for path, shape in self._shapes:
            what = "observations" + "".join(f"[{key!r}]" for key in path)
            try:
                part = reach(given, path)
            except (LookupError, TypeError):
                raise self._misfit(call, brief(given), what) from None
            parts.append(part if shape is None else self._array(part, shape, what, call))
        return assemble(self._space, iter(parts))

    def _rewards(self, given: Any) -> tuple[np.ndarray, dict[Any, np.ndarray]]:
        """Returns the team's reward, and each agent's if the env gives those."""
        if not (self._agents and isinstance(given, Mapping)):
            return self._array(given, (), "rewards"), {}
        nothing = np.zeros(self._size)
        rewards = {agent: self._array(given.get(agent, nothing), (), f"rewards[{agent!r}]") for agent in self._agents}
        return np.array(list(rewards.values()), np.float64).sum(axis=0) / len(rewards), rewards

    def _endings(self, terminations: Any, truncations: Any) -> tuple[np.ndarray, np.ndarray, dict[Any, np.ndarray]]:
        """Returns which envs are terminated and truncated, and which agents are done in an env that goes on."""
        if not (self._agents and (isinstance(terminations, Mapping) or isinstance(truncations, Mapping))):
            return self._flags(terminations, "terminations"), self._flags(truncations, "truncations"), {}
        terminated, truncated = (
            np.array(
                [self._flags(given.get(agent) if isinstance(given, Mapping) else given, what) for agent in self._agents]
            )
            for given, what in ((terminations, "terminations"), (truncations, "truncations"))
        )
        done = terminated | truncated
        over, final = np.logical_and.reduce(done), np.logical_and.reduce(terminated)
        return final, over & ~final, dict(zip(self._agents, done & ~over, strict=True))

    def _flags(self, given: Any, what: str) -> np.ndarray:
        return self._array(given, (), what).astype(bool)  # a copy, since the env may write over its own

    def _array(self, given: Any, shape: tuple[int, ...], what: str, call: str = "step()") -> np.ndarray:
        """Checks a batch's shape. Axes of length 1 are forgiven, since they cannot be misread."""
        due = (self._size, *shape)
        if type(given) is np.ndarray and given.shape == due:
            return given
        try:
            found = np.asarray(_arrays(given))
        except ValueError:  # ragged
            found = np.asarray(None)
        if found.dtype.kind not in "biuf":
            raise self._misfit(call, f"{brief(given)} as its {what}", f"an array of shape {due}")
        if [size for size in found.shape if size != 1] != [size for size in due if size != 1]:
            raise self._misfit(call, f"{what} of shape {found.shape}", f"the shape {due}")
        return found.reshape(due)

    def _infos(self, given: Any, call: str) -> Infos:
        if isinstance(given, list | tuple) and len(given) == self._size:
            info: Infos = [_arrays(own) for own in given]
        elif isinstance(given, Mapping):
            info = _arrays(given) if given else {}
        else:
            raise self._misfit(call, f"the infos {brief(given)}", "a dict of arrays, or a list of dicts")
        if self._masks is None:
            return info
        masks = by_env({MASK_KEY: _arrays(self._masks())}, self._size)
        return [mask | own for mask, own in zip(masks, by_env(info, self._size), strict=True)]

    def _with_last_observations(self, infos: list[Any], done: np.ndarray, terminated: np.ndarray) -> list[Any]:
        """Gives each env that has been reset the last observation and info of the episode that ended."""
        for row in np.flatnonzero(done).tolist():
            info = infos[row]
            last = next((info[key] for key in (FINAL_OBSERVATION, *_OLDER_KEYS) if info.get(key) is not None), None)
            if last is None:
                last = pick(self._space, self._previous, row)
                if not terminated[row]:  # after a termination nothing reads it
                    warn(
                        f"{self._name} gives no info['{FINAL_OBSERVATION}'] at a time limit, so the observation before "
                        "the last step stands in for it. That biases the value of the last few steps a little."
                    )
            infos[row] = {**info, FINAL_OBSERVATION: last, FINAL_INFO: info.get(FINAL_INFO, info)}
        return infos

    def _for_team(self, info: Infos, rewards: Mapping[Any, np.ndarray], ended: Mapping[Any, np.ndarray]) -> Infos:
        """Adds who acts and what each agent earned, as a joint env does."""
        if not rewards and not ended and gives_flags(info[0] if isinstance(info, list) else info, self._agents):
            return info
        infos = [dict(own) for own in by_env(info, self._size)]
        for row, own in enumerate(infos):
            places = [own]
            if isinstance(own.get(FINAL_INFO), Mapping):
                own[FINAL_INFO] = dict(own[FINAL_INFO])
                places.append(own[FINAL_INFO])
            for place in places:
                for agent in self._agents:
                    if isinstance(said := place.get(agent, {}), Mapping):
                        acts = said.get(ACTS, True) and not (ended and ended[agent][row])
                        place[agent] = {**said, ACTS: bool(acts)}
                        if rewards:
                            place[agent][AGENT_REWARD] = float(rewards[agent][row])
        return infos

    def _misfit(self, call: str, found: str, due: str) -> EnvError:
        return EnvError(f"{self._name} gave {found} from {call}, where {due} was due.")


def _arrays(value: Any) -> Any:
    """Turns the tensors in a value into arrays."""
    if isinstance(value, np.ndarray):
        holds_objects = value.dtype == object and value.ndim == 1
        return [_arrays(part) for part in value] if holds_objects else value
    if isinstance(value, Mapping):
        return {key: _arrays(part) for key, part in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(_arrays, value))
    return value.detach().cpu().numpy() if hasattr(value, "detach") else value


def _device_of(value: Any) -> Any:
    while isinstance(value, Mapping | tuple | list) and len(value):
        value = next(iter(value.values())) if isinstance(value, Mapping) else value[0]
    return value.device if hasattr(value, "detach") else None
