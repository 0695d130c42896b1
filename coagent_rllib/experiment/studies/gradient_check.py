"""Checks an experiment's gradient, on the sampler and with the learner that it trains with."""

import copy
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, closing
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from gymnasium.vector import VectorEnv
from gymnasium.wrappers import TimeLimit

from coagent_rllib.analysis.augmented.stages import AugmentedMDP
from coagent_rllib.analysis.baseline import fit_critic
from coagent_rllib.analysis.exact import ExactSolver
from coagent_rllib.analysis.gradcheck import Tally, cosine_distance, horizon, sample_episodes
from coagent_rllib.analysis.steep_tables import Tables, steep_tables
from coagent_rllib.analysis.time_limit import ElapsedLimit
from coagent_rllib.analysis.verdict import Check, sample_until_resolved, unresolved
from coagent_rllib.engine.recording.rollout import Rollout
from coagent_rllib.engine.recording.sampler import Sampler
from coagent_rllib.errors import located
from coagent_rllib.experiment.files.experiment import BASELINES, Experiment
from coagent_rllib.experiment.runs.trainers import Plan, plan
from coagent_rllib.learning.models import PolicyModel, build_models, chooser
from coagent_rllib.learning.models.threads import limited_threads
from coagent_rllib.learning.online.settings import ActorCriticSettings
from coagent_rllib.learning.online.summed_steps import SummedActorCritic
from coagent_rllib.simulators.registry import EnvId, make_vector_env
from coagent_rllib.simulators.vector_envs import COUNT_KEY, ListsInfos
from coagent_rllib.simulators.wrappers import Wrapper, class_of

Source = Callable[[int], Iterator[Rollout]]  # gives that many whole episodes
_SECOND_GAMMA = 0.7  # far enough from 1 to show a missing γ^t, and to keep episodes short
_PILOT_ENVS, _PILOT_STEPS = 32, 30_000  # to fit the baseline, and to tell how long an episode is
_FEWEST_EPISODES = 200
_TRACES = 2**19  # entries over all of the actor-critic's trials, each of which it updates on every step


@dataclass(frozen=True)
class _Budget:
    """Limits a check in env steps, so that a seed gives the same result on any machine."""

    least: int
    first: int  # the most for each check
    second: int


_NATIVE = _Budget(300_000, 5_000_000, 10_000_000)
_COPIES = _Budget(50_000, 500_000, 1_500_000)
_TURNS = _Budget(10_000, 20_000, 200_000)


@dataclass(frozen=True)
class _Estimator:
    draw: Callable[[int], None]  # adds that many episodes to each tally
    tallies: list[Tally]
    length: float  # of an episode, in env steps
    budget: _Budget


def check_gradient(
    experiment: Experiment,
    episodes: int | None = None,
    models: Mapping[str, PolicyModel] | None = None,
    random_logits: bool = False,
) -> dict[str, Any]:
    """Checks the gradient at the tables of `models`, or else at the experiment's first, and then at steep ones."""
    experiment = _without_time_limits(experiment).as_hand_tuned()
    checked = plan(experiment)
    gamma = checked.settings["gamma"]
    own_update = experiment.algorithm not in BASELINES
    second_gamma = min(gamma, _SECOND_GAMMA)
    with closing(experiment.make_env()) as env, experiment.document.blamed(), located("network"):
        solver, second_solver = (ExactSolver(env, experiment.network, each) for each in (gamma, second_gamma))
        stages = AugmentedMDP(env.unwrapped, solver.wiring, gamma).stages
    # A reward may be too rare to be drawn, so the credits that were seen do not bound those that were not.
    largest_reward = max(float(np.abs(stage.reward).max()) for stage in stages)

    def check(solver: ExactSolver, gamma: float, tables: Tables, second: bool) -> Check:
        exact = solver.solve(tables)
        with ExitStack() as stack:
            stack.enter_context(limited_threads(1))
            stack.enter_context(torch.random.fork_rng(devices=[]))
            torch.manual_seed(experiment.seed)
            prepare = _online if checked.rllib is None else _batched
            estimator = prepare(experiment, checked, gamma, tables, second, stack)
            for tally in estimator.tallies:
                tally.largest_credit = largest_reward
            if episodes is not None:
                estimator.draw(episodes)
                return Check.of(estimator.tallies, exact)
            budget = estimator.budget
            least = max(_FEWEST_EPISODES, int(round(budget.least / estimator.length, -2)))
            most = budget.second if second else budget.first
            return sample_until_resolved(estimator.draw, estimator.tallies, exact, least, most)

    checks = [check(solver, gamma, _asked_tables(experiment, models, random_logits), second=False)]
    if own_update:
        edges = sum(len(stage.source) for stage in stages)
        tables = steep_tables(second_solver, edges, np.random.default_rng(experiment.seed))
        checks.append(check(second_solver, second_gamma, tables, second=True))
    return _result(checks, second_gamma) if own_update else _result_of_baseline(checks[0], experiment.algorithm)


def _result(checks: list[Check], second_gamma: float) -> dict[str, Any]:
    first, second = checks
    if not (first.agrees and second.agrees):
        names = [name for name in first.worst_miss if not all(check.worst_miss[name] <= 1 for check in checks)]
        verdict = "failed"
        reason = f"the gradient of {_listed(names)} is further from the exact one than chance allows."
    elif names := unresolved(checks):
        advice = "Give more --episodes." if first.scale or second.scale else "Every exact gradient that was tried is 0."
        verdict = "inconclusive"
        reason = f"nothing disagrees, but a halved gradient of {_listed(names)} might not have shown. {advice}"
    else:
        verdict, reason = "passed", "every entry and scale is within chance, and a halved gradient would have shown."
    return {
        "passed": verdict != "failed",
        "verdict": verdict,
        "reason": reason,
        **_figures(first),
        "second_check": {"gamma": second_gamma, **_figures(second)},
    }


def _result_of_baseline(check: Check, algorithm: str) -> dict[str, Any]:
    reason = f"{algorithm} is stock PPO, whose update was not run. These figures are those of 'algorithm: ppo'."
    passed, verdict = (None, "inconclusive") if check.agrees else (False, "failed")
    return {"passed": passed, "verdict": verdict, "reason": reason, **_figures(check), "second_check": None}


def _figures(check: Check) -> dict[str, Any]:
    exact, estimate = check.exact.gradient, check.estimate
    return {
        "return": check.exact.value,
        "episodes": estimate.episodes,
        "exact": {name: table.tolist() for name, table in exact.items()},
        "estimate": {name: table.tolist() for name, table in estimate.mean.items()},
        "stderr": {name: table.tolist() for name, table in estimate.stderr.items()},
        "cosine_distance": {name: cosine_distance(estimate.mean[name], exact[name]) for name in exact},
        "worst_miss": check.worst_miss,
        "scale": {name: check.scale.get(name) for name in exact},
        "resolution": {name: check.resolution.get(name) for name in exact},
    }


def _listed(names: list[str]) -> str:
    return ", ".join(map(repr, names))


def _without_time_limits(experiment: Experiment) -> Experiment:
    """Removes time limits, since the exact gradient is that of episodes which no clock cuts."""
    env = experiment.env
    kept = [wrapper.to_data() for wrapper in env.wrappers if class_of(wrapper.name, env.folder) is not TimeLimit]
    return experiment if len(kept) == len(env.wrappers) else experiment.with_values({"wrappers": kept})


def _asked_tables(experiment: Experiment, models: Mapping[str, PolicyModel] | None, random_logits: bool) -> Tables:
    tables = {name: _table(model) for name, model in (models or build_models(experiment.wiring)).items()}
    if random_logits:
        generator = torch.Generator().manual_seed(experiment.seed)
        tables = {name: torch.empty_like(table).normal_(generator=generator) for name, table in tables.items()}
    return {name: table.double().numpy().ravel() for name, table in tables.items()}


def _table(model: PolicyModel) -> torch.Tensor:
    return next(model.parameters()).detach()


def _batched(
    experiment: Experiment, checked: Plan, gamma: float, tables: Tables, second: bool, stack: ExitStack
) -> _Estimator:
    from coagent_rllib.rllib.drivers.gradient_check import unbiased_learner

    wiring = experiment.wiring
    models = build_models(experiment.wiring)
    for name, model in models.items():
        _table(model).view(-1).copy_(torch.from_numpy(tables[name].ravel()))
    update_settings, critic = unbiased_learner(checked.rllib, wiring, gamma, needs_critic=second)
    env = _pilot_envs(experiment, gamma, stack)
    sampler = Sampler(env, wiring, np.random.SeedSequence([experiment.seed, 1, second]))
    pilot = sampler.episodes(chooser(models, sampler.rng), env_steps=1 if critic is None else _PILOT_STEPS)
    if critic is not None:
        fit_critic(critic, pilot, wiring, models, update_settings, sampler.rng)
    source, budget = _source(experiment, checked.rllib, gamma, models, env, stack)
    # Scores whose mean is not 0, as those of held outputs, all but vanish under a good baseline and are plain without.
    baselines = [critic, None] if second else [critic]
    tallies = [Tally(wiring) for _ in baselines]

    def draw(episodes: int) -> None:
        for rollout in source(episodes):
            for tally, baseline in zip(tallies, baselines, strict=True):
                tally.add_rollouts([rollout], wiring, models, baseline, update_settings)

    return _Estimator(draw, tallies, pilot.env_steps() / len(pilot.episodes), budget)


def _source(
    experiment: Experiment,
    config: Any,
    gamma: float,
    models: Mapping[str, PolicyModel],
    pilot: VectorEnv,
    stack: ExitStack,
) -> tuple[Source, _Budget]:
    if config.env_runner_cls.__name__ == "TurnsRunner":
        from coagent_rllib.rllib.drivers.gradient_check import turns_episodes

        pilot.close()
        env, settings = _cut_at_horizon(experiment, gamma)
        config = config.copy(copy_frozen=False).environment(env)
        return stack.enter_context(turns_episodes(config, settings, models)), _TURNS
    native = _is_native(pilot)
    sampler = Sampler(_envs(experiment, gamma, 1024, stack) if native else pilot, experiment.wiring, experiment.seed)
    return partial(sample_episodes, sampler, models), _NATIVE if native else _COPIES


def _online(
    experiment: Experiment, checked: Plan, gamma: float, tables: Tables, second: bool, stack: ExitStack
) -> _Estimator:
    given = {key: checked.settings[key] for key in (field.name for field in fields(ActorCriticSettings))}
    settings = replace(ActorCriticSettings(**given), gamma=gamma)
    pilot = _pilot_envs(experiment, gamma, stack)
    trials = int(np.clip(_TRACES // sum(table.size for table in tables.values()), 32, 1024))
    env = _envs(experiment, gamma, trials, stack) if _is_native(pilot) else pilot
    learner = SummedActorCritic(env, experiment.wiring, settings, tables, experiment.seed)
    length = learner.fit_critic(pilot, _PILOT_STEPS // pilot.num_envs, experiment.seed + 1)
    tally = Tally(experiment.wiring)

    def draw(episodes: int) -> None:
        rounds = math.ceil(_PILOT_ENVS / env.num_envs)  # the standard error needs that many separate sums
        for share in filter(None, ((episodes + index) // rounds for index in range(rounds))):
            for sums in learner.sums(share):
                tally.add(*sums)
        tally.largest_credit = max(tally.largest_credit, learner.largest_credit)

    return _Estimator(draw, [tally], length, _NATIVE if env.num_envs == 1024 else _COPIES)


def _pilot_envs(experiment: Experiment, gamma: float, stack: ExitStack) -> VectorEnv:
    """Makes no more single copies than the experiment asks for. A native form is one object at any size."""
    asked = experiment.copies.size if {COUNT_KEY, "trials"} & experiment.config.keys() else _PILOT_ENVS
    env = _envs(experiment, gamma, min(asked, _PILOT_ENVS), stack)
    if env.num_envs == _PILOT_ENVS or not _is_native(env):
        return env
    env.close()
    return _envs(experiment, gamma, _PILOT_ENVS, stack)


def _is_native(env: VectorEnv) -> bool:
    return not isinstance(env, ListsInfos)


def _envs(experiment: Experiment, gamma: float, size: int, stack: ExitStack) -> VectorEnv:
    env = make_vector_env(*_cut_at_horizon(experiment, gamma), size, experiment.copies.mode)
    return stack.enter_context(closing(env))


def _cut_at_horizon(experiment: Experiment, gamma: float) -> tuple[EnvId, dict[str, Any]]:
    """Returns the env and its settings, with episodes that end once γ^t is negligible."""
    env = copy.copy(experiment.env)
    duration = experiment.network.duration
    if duration is not None:
        limit = Wrapper(f"{ElapsedLimit.__module__}:{ElapsedLimit.__name__}", {"duration": duration, "gamma": gamma})
        env.wrappers = (*env.wrappers, limit)
    return env, {**experiment.env_config, "max_episode_steps": horizon(gamma) if duration is None else -1}
