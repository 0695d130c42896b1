"""What the two runners share: how they make envs, seed them, and report."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.wrappers.vector import DictInfoToList
from ray.rllib.env.env_context import EnvContext
from ray.rllib.utils import metrics as keys
from ray.tune.registry import ENV_CREATOR, _global_registry

from coagent_rllib.architectures import resolve
from coagent_rllib.engine.recording.rollout import Rollout
from coagent_rllib.errors import CoagentError, brief
from coagent_rllib.policy.device.handle import Device, open_device
from coagent_rllib.simulators.batches.protocols import as_vector_env
from coagent_rllib.simulators.call_monitor import CallMonitor
from coagent_rllib.simulators.fitting import Fitting
from coagent_rllib.simulators.registry import EnvId, make_vector_env, maker
from coagent_rllib.simulators.teams.joint import joined
from coagent_rllib.simulators.vector_envs import ASYNC, NATIVE, SYNC, CopyPlan, name_of, one_copy, vectorise

WRAPPED_SPACES = "__wrapped_env__"  # in a runner's `get_spaces()`
ENV_STATE_SPACE = "__env_state__"  # the same, with critic_state. RLlib wants a pair under every key.
AGENT_RETURNS = "agent_episode_returns_mean"
EXECUTION_RATE = "execution_rate"


class DefaultMode(str):
    """A vectorisation mode that the user did not choose."""


def env_creator(env: Any) -> Any:
    """Returns the function that makes `config.env` from an EnvContext; None if it is an id for `make_env`."""
    if isinstance(env, str):
        return _global_registry.get(ENV_CREATOR, env) if _global_registry.contains(ENV_CREATOR, env) else None
    if not callable(env):
        raise CoagentError(f"env must be an id or a class, but is {brief(env)}. Set it with config.environment().")
    return env


def fitting_of(config: Any) -> Fitting:
    return Fitting.of(resolve(config.network), config.critic_state)


def make_one(env: Any, creator: Any, context: EnvContext, finish: Callable[[Any], Any]) -> Any:
    made = maker(env, context, finish)() if creator is None else finish(joined(as_vector_env(creator(context))))
    if not isinstance(made, gym.Env | gym.vector.VectorEnv):
        raise CoagentError(
            f"a network needs a Gymnasium env, a PettingZoo env or a MultiAgentEnv, but env gave a "
            f"{type(made).__name__}. Let it return one of those."
        )
    return made


def context_of(config: Any, worker: int, vector_index: int = 0, **more: Any) -> EnvContext:
    return EnvContext({**config.env_config, **more}, worker, vector_index, num_workers=config.num_env_runners)


def copies_of(config: Any) -> CopyPlan:
    given = config.gym_env_vectorize_mode
    mode = None if isinstance(given, DefaultMode) else gym.VectorizeMode(given).value
    return CopyPlan(config.num_envs_per_env_runner, mode)


def evaluates_apart(config: Any) -> bool:
    """Says whether this is the evaluation runner of an experiment with one copy, in the process that trains.

    A config from Python keeps RLlib's own way, since its callbacks may reach for the env.
    """
    return config.in_evaluation and isinstance(config.env, EnvId) and copies_of(config).apart(name_of(config.env))


def make_vector(config: Any, worker: int, as_stock: bool) -> gym.vector.VectorEnv:
    """Makes a runner's envs. `as_stock` turns our default mode into RLlib's, whose sub-envs user code can reach."""
    (size, chosen), creator, name = copies_of(config), env_creator(config.env), name_of(config.env)
    mode = ASYNC if evaluates_apart(config) else chosen or (SYNC if as_stock else None)
    finish = fitting_of(config)
    if creator is None:
        return make_vector_env(config.env, config.env_config, size, mode, finish, finish.needs_single_envs)
    makers = [
        partial(make_one, config.env, creator, context_of(config, worker, index), finish) for index in range(size)
    ]
    first = None
    if mode == NATIVE and not finish.needs_single_envs:
        with suppress(TypeError):  # RLlib asks the creator for all envs at once. One that takes no such key gives one.
            first = make_one(config.env, creator, context_of(config, worker, num_envs=size), finish)
    first = CallMonitor(name).call("its constructor", makers[0]) if first is None else first
    if isinstance(first, gym.vector.VectorEnv):
        if first.num_envs != size:
            first.close()
            raise CoagentError(
                f"the env creator gave a vector env of {first.num_envs} envs, but num_envs_per_env_runner is "
                f"{size}. Make them equal."
            )
        return first
    if mode == ASYNC:
        first.close()
        return vectorise(makers, mode, name)
    return vectorise([lambda: first, *makers[1:]], mode, name)


def make_single(config: Any, context: EnvContext) -> gym.Env:
    """Makes one copy for a runner that steps its copies in turn."""
    finish = fitting_of(config)

    def make() -> gym.Env:
        made = make_one(config.env, env_creator(config.env), context, finish)
        if isinstance(made, gym.vector.VectorEnv):
            made.close()
            raise CoagentError("the turns sampler needs single envs, but the creator gave a vector env.")
        return made

    apart = evaluates_apart(config)
    return one_copy(maker(config.env, context, finish) if apart else make, name_of(config.env), apart)


def device_of(config: Any, claim: bool = False) -> Device:
    """Opens the env of a config with `hz`, or finds it open."""
    make = partial(_one_env, config.env, env_creator(config.env), context_of(config, 0))
    return open_device(make, name_of(config.env), claim)


def _one_env(env: Any, creator: Any, context: EnvContext) -> gym.Env:
    made = make_one(env, creator, context, lambda env: env)
    if isinstance(made, gym.vector.VectorEnv):
        made.close()
        raise CoagentError("hz is for one device, but the creator gave a vector env.")
    return made


def probe(config: Any) -> gym.Env:
    """Makes a copy to read the spaces from."""
    return device_of(config) if config.hz else make_single(config, context_of(config, 0))


class InfosByEnv(DictInfoToList):
    """Serves as RLlib's `runner.env`, and lets the inner env's `envs`, `call` and so on be reached as well."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "env":
            raise AttributeError(name)
        return getattr(self.env, name)


def seeds_of(runner: Any) -> np.random.SeedSequence:
    """Derives streams that no other seed, runner or env shares, and that a resumed run does not replay."""
    place = (runner.worker_index or 0, runner.config.in_evaluation, runner.num_env_steps_sampled_lifetime)
    return np.random.SeedSequence(runner.config.seed, spawn_key=[int(part) for part in place])


def episode_metrics(episodes: np.ndarray) -> dict[str, float]:
    """Computes RLlib's episode metrics from the return and length [K, 2] of finished episodes."""
    return {
        f"episode_{what}_{how}": float(getattr(column, how)())
        for what, column in zip(("return", "len"), episodes.T, strict=True)
        for how in ("mean", "min", "max")
    }


def agent_returns(rollouts: Sequence[Rollout]) -> dict[Any, np.ndarray]:
    """Returns what each agent of a multi-agent env earned in each finished episode."""
    known = [rollout.agent_returns for rollout in rollouts if rollout.agent_returns and len(rollout.episodes)]
    return {agent: np.concatenate([own[agent] for own in known]) for agent in known[0]} if known else {}


def log_rollouts(metrics: Any, rollouts: Sequence[Rollout], each: bool = True) -> None:
    """Logs counts in the wrapped env's terms, where an agent step is an execution.

    With `each`, episodes are logged one by one, so that RLlib weighs them equally over several calls.
    """
    episodes = np.concatenate([np.zeros((0, 2)), *(rollout.episodes for rollout in rollouts)])
    env_steps = sum(rollout.env_steps() for rollout in rollouts)
    metrics.log_value(keys.NUM_ENV_STEPS_SAMPLED, env_steps, reduce="sum")
    metrics.log_value(keys.NUM_ENV_STEPS_SAMPLED_LIFETIME, env_steps, reduce="lifetime_sum", with_throughput=True)
    metrics.log_value(keys.NUM_EPISODES, len(episodes), reduce="sum")
    metrics.log_value(keys.NUM_EPISODES_LIFETIME, len(episodes), reduce="lifetime_sum")
    if len(episodes):
        for key, value in episode_metrics(episodes).items():
            how = key.rpartition("_")[2]
            for one in episodes[:, int("_len_" in key)].tolist() if each and how == "mean" else [value]:
                metrics.log_value(key, one, reduce=how)
    for agent, earned in agent_returns(rollouts).items():
        for one in earned.tolist() if each else [float(earned.mean())]:
            metrics.log_value((AGENT_RETURNS, str(agent)), one, reduce="mean")
    if rollouts:
        for name in rollouts[0].executed:
            executed = np.concatenate([rollout.executed[name][rollout.valid] for rollout in rollouts])
            count = int(np.count_nonzero(executed))
            metrics.log_value((keys.NUM_AGENT_STEPS_SAMPLED, name), count, reduce="sum")
            metrics.log_value((keys.NUM_AGENT_STEPS_SAMPLED_LIFETIME, name), count, reduce="lifetime_sum")
            metrics.log_value((EXECUTION_RATE, name), count / max(1, executed.size), reduce="mean")
