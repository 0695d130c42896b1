"""Checks an experiment's gradient, on the sampler that it trains with."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, closing
from functools import partial
from typing import Any

import numpy as np
import torch
from gymnasium.vector import SyncVectorEnv
from gymnasium.wrappers import TimeLimit

from coagent_rllib.analysis.exact import ExactSolver
from coagent_rllib.analysis.gradcheck import cosine_distance, estimate_gradient, horizon, sample_episodes
from coagent_rllib.errors import located
from coagent_rllib.experiment.experiment import Experiment
from coagent_rllib.experiment.trainers import plan
from coagent_rllib.learning.models import PolicyModel, build_models
from coagent_rllib.learning.models.threads import limited_threads
from coagent_rllib.learning.sampling.rollout import Rollout
from coagent_rllib.learning.sampling.sampler import Sampler
from coagent_rllib.learning.sampling.vector_envs import make_vector_env
from coagent_rllib.multiagent.wrappers import class_of

Source = Callable[[int], Iterator[Rollout]]  # gives that many whole episodes
_PILOT = 32  # episodes that tell how long one is


def check_gradient(
    experiment: Experiment,
    episodes: int | None = None,
    models: Mapping[str, PolicyModel] | None = None,
    random_logits: bool = False,
) -> dict[str, Any]:
    """At the tables of `models`, or else those that the experiment starts from."""
    experiment = _without_time_limits(experiment)
    wiring, checked = experiment.wiring, plan(experiment)
    gamma = checked.settings["gamma"]
    with closing(experiment.make_env()) as env, experiment.document.blamed(), located("network"):
        solver = ExactSolver(env, experiment.network, gamma)
    models = models or build_models(wiring)
    tables = {name: next(model.parameters()).detach() for name, model in models.items()}
    if random_logits:
        generator = torch.Generator().manual_seed(experiment.seed)
        for table in tables.values():
            table.normal_(generator=generator)
    exact = solver.solve({name: table.double().numpy().ravel() for name, table in tables.items()})

    settings = {**experiment.env_config, "max_episode_steps": horizon(gamma)}
    with ExitStack() as stack:
        stack.enter_context(limited_threads(1))
        source, affordable = _source(experiment, checked.rllib, settings, models, stack)
        if episodes is None:
            length = sum(rollout.env_steps() for rollout in source(_PILOT)) / _PILOT
            episodes = int(np.clip(round(affordable / length, -2), 200, 200_000))
        estimate = estimate_gradient(source(episodes), wiring, models, gamma)
    misses = estimate.misses(exact.gradient)
    return {
        "return": exact.value,
        "passed": estimate.agrees_with(exact.gradient),
        "episodes": episodes,
        "exact": {name: table.tolist() for name, table in exact.gradient.items()},
        "estimate": {name: table.tolist() for name, table in estimate.mean.items()},
        "stderr": {name: table.tolist() for name, table in estimate.stderr.items()},
        "cosine_distance": {name: cosine_distance(estimate.mean[name], exact.gradient[name]) for name in models},
        "worst_miss": {name: float(miss.max()) for name, miss in misses.items()},
    }


def _without_time_limits(experiment: Experiment) -> Experiment:
    """The exact gradient is that of episodes which no clock cuts."""
    env = experiment.env
    kept = [wrapper.to_data() for wrapper in env.wrappers if class_of(wrapper.name, env.folder) is not TimeLimit]
    return experiment if len(kept) == len(env.wrappers) else experiment.with_values({"wrappers": kept})


def _source(
    experiment: Experiment, config: Any, settings: dict[str, Any], models: Mapping[str, PolicyModel], stack: ExitStack
) -> tuple[Source, int]:
    """Also the env steps that it gives in some ten seconds."""
    if config is not None and config.env_runner_cls.__name__ == "TurnsRunner":
        from coagent_rllib.rllib.drivers.frozen import frozen_turns

        return stack.enter_context(frozen_turns(config, settings, models)), 20_000
    env = stack.enter_context(closing(make_vector_env(experiment.env, settings, 8)))
    native = not isinstance(env, SyncVectorEnv)
    env = stack.enter_context(closing(make_vector_env(experiment.env, settings, 1024 if native else 32)))
    sampler = Sampler(env, experiment.wiring, experiment.seed)
    return partial(sample_episodes, sampler, models), 5_000_000 if native else 500_000
