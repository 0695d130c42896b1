"""What stands around every copy of an env: it bounds the seed, checks the answers, and counts the live copies."""

import gc
import weakref
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from coagent_rllib.errors import EnvError, blame, brief, warn
from coagent_rllib.parsing.spaces import assemble, leaves, reach
from coagent_rllib.simulators.call_monitor import CallMonitor

SEED_LIMIT = 2**31  # simulators written in C or Java take a signed 32-bit seed
_OWN = (
    "env",
    "_action_space",
    "_observation_space",
    "_metadata",
    "_cached_spec",
    "_monitor",
    "_shapes",
    "_shape",
    "_by_key",
    "_open",
)
_STEP = ("observation", "reward", "terminated", "truncated", "info")
_NUMBERS = (float, int, np.number, np.bool_)
_FLAGS = (bool, np.bool_, *_NUMBERS)  # the usual types first
_live: "weakref.WeakValueDictionary[int, CheckedEnv]" = weakref.WeakValueDictionary()
_closed: list["weakref.ref[gym.Env]"] = []  # those that have a __del__


def live_copies(name: str) -> int:
    """Counts the copies of that env which this process has made and not closed."""
    return sum(copy._monitor.name == name for copy in list(_live.values()))


def checked_env(make: Callable[[], gym.Env], name: str) -> gym.Env:
    """Makes a copy in this process."""
    # Left to chance, an earlier copy's __del__ would run later, and might end the simulation of this one.
    if any(earlier() is not None for earlier in _closed):
        gc.collect()
    _closed.clear()
    try:
        env = CallMonitor(name, partial(_advice, name, 1)).call("its constructor", make)
    except Exception as error:
        if advice := _advice(name, 1):  # so its settings are not at fault
            blame(error.__cause__ or error, f"{name} failed in its constructor")
            warn(f"a further copy of {name} cannot be made. {advice}")
        raise
    return env if getattr(type(env), "is_checked", False) else CheckedEnv(env, name)


def _advice(name: str, coming: int = 0) -> str:
    if (copies := live_copies(name) + coming) < 2:
        return ""
    return (
        f"{copies} copies share this process, which some simulators do not allow. Give each a process of its own "
        "with gym_env_vectorize_mode: async, or set num_envs_per_env_runner: 1."
    )


class CheckedEnv(gym.Wrapper):
    """Is transparent otherwise: attributes are read from the env and set on it."""

    is_checked = True

    def __init__(self, env: gym.Env, name: str) -> None:
        super().__init__(env)
        self._monitor = CallMonitor(name, partial(_advice, name))
        self._open = True
        space = env.observation_space
        self._shape = space.shape
        self._shapes: list[tuple[Any, Any]] = [(path, leaf.shape) for path, leaf in leaves(space)]
        flat = isinstance(space, gym.spaces.Dict) and all(len(path) == 1 and shape for path, shape in self._shapes)
        self._by_key = [(path[0], shape) for path, shape in self._shapes] if flat else []
        _live[id(self)] = self

    def __getattr__(self, name: str) -> Any:
        if name in _OWN or name.startswith("__"):
            raise AttributeError(name)
        return getattr(self.env, name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _OWN:
            super().__setattr__(name, value)
        else:
            setattr(self.env, name, value)

    @property
    def spec(self) -> Any:  # type: ignore[override]
        return self.env.spec

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, Any]:
        seed = None if seed is None else int(seed) % SEED_LIMIT
        # Gymnasium's vector envs take their mask out of the options, and hand on the empty rest.
        answer = self._monitor.call("reset()", self.env.reset, seed=seed, options=options or None)
        if not isinstance(answer, tuple | list) or len(answer) != 2:
            raise self._misfit("reset()", brief(answer), "(observation, info)")
        if not isinstance(answer[1], Mapping):
            raise self._misfit("reset()", f"the info {brief(answer[1])}", "a dict")
        return self._fitted(answer[0], "reset()"), answer[1]

    def step(self, action: Any) -> tuple[Any, Any, Any, Any, Any]:
        monitor = self._monitor
        monitor.running = ["step()"]  # `CallMonitor.call` written out, which would cost a fast env a tenth of its step
        try:
            answer = self.env.step(action)
        except (Exception, SystemExit) as error:
            monitor.mark(error, "step()")
            raise
        finally:
            monitor.running = None
        try:
            observation, reward, terminated, truncated, info = answer
        except (TypeError, ValueError):
            raise self._misfit("step()", brief(answer), f"({', '.join(_STEP)})") from None
        if not (isinstance(reward, _NUMBERS) and isinstance(terminated, _FLAGS) and isinstance(truncated, _FLAGS)):
            reward, terminated, truncated = map(self._number, _STEP[1:4], (reward, terminated, truncated))
        if type(info) is not dict and not isinstance(info, Mapping):
            raise self._misfit("step()", f"the info {brief(info)}", "a dict")
        if type(observation) is not np.ndarray or observation.shape != self._shape:
            observation = self._fitted(observation, "step()")
        return observation, reward, terminated, truncated, info

    def close(self) -> None:
        if not self._open:
            return
        self._open = False
        _live.pop(id(self), None)
        if hasattr(type(self.unwrapped), "__del__"):
            _closed.append(weakref.ref(self.unwrapped))
        self._monitor.call("close()", self.env.close)

    def _number(self, what: str, value: Any) -> Any:
        if value is None and what != "reward":
            return False
        try:
            return (float if what == "reward" else bool)(np.asarray(value).item() + 0)
        except (TypeError, ValueError):
            error = self._misfit(
                "step()", f"{brief(value)} as its {what}", "one number" if what == "reward" else "true or false"
            )
            if what == "reward" and isinstance(self.action_space, gym.spaces.Tuple):
                error = EnvError(f"{error} For a reward by agent, use network: team, or joint_env().")
            raise error from None

    def _fitted(self, observation: Any, call: str) -> Any:
        """Checks an observation's shapes. Axes of length 1 are forgiven, since they cannot be misread."""
        if getattr(observation, "shape", () if type(observation) is int else -1) == self._shape:
            return observation
        if type(observation) is dict and self._by_key:  # as a joint env gives, on every step
            for key, shape in self._by_key:
                if getattr(observation.get(key), "shape", None) != shape:
                    break
            else:
                return observation
        parts = []
        changed = False
        found: Any
        for path, shape in self._shapes:
            try:
                part = reach(observation, path)
                found = shape if shape in (None, getattr(part, "shape", None)) else np.shape(part)
            except (LookupError, TypeError, ValueError):
                part, found = None, shape
            if part is None and shape is not None:
                raise self._misfit(call, f"the observation {brief(observation)}", self._due(path))
            if found != shape:
                if [size for size in found if size != 1] != [size for size in shape if size != 1]:
                    raise self._misfit(call, f"an observation{_keys(path)} of shape {found}", self._due(path))
                part = np.reshape(part, shape)
                changed = True
            parts.append(part)
        return assemble(self.observation_space, iter(parts)) if changed else observation

    def _due(self, path: tuple[Any, ...]) -> str:
        leaf = reach(self.observation_space, path)
        return f"an observation{_keys(path)} of {brief(leaf)} with the shape {leaf.shape}"

    def _misfit(self, call: str, found: str, due: str) -> EnvError:
        return EnvError(f"{self._monitor.name} gave {found} from {call}, where {due} was due.")


def _keys(path: tuple[Any, ...]) -> str:
    return "".join(f"[{key!r}]" for key in path)
