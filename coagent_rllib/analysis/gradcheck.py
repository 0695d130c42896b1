"""Holds the gradient that training would follow against the exact one."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from scipy import stats

from coagent_rllib.learning.batch import CreditOptions, build_batch
from coagent_rllib.learning.epochs import deal
from coagent_rllib.learning.losses import Objective, PolicyLoss
from coagent_rllib.learning.models import PolicyModel, chooser
from coagent_rllib.learning.rollout import Rollout
from coagent_rllib.learning.sampler import Sampler
from coagent_rllib.network.wiring import Wiring

FALSE_ALARMS = 1e-3  # the chance that a right estimator fails, over all entries together
_GROUPS = 100  # of episodes; their spread gives the standard error
_NEGLIGIBLE = 1e-7
_STEPS_AT_ONCE = 400_000


@dataclass(frozen=True)
class Estimate:
    """Tables by policy."""

    mean: dict[str, np.ndarray]
    stderr: dict[str, np.ndarray]
    episodes: int
    largest_credit: float

    def misses(self, exact: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Each entry's distance from `exact`, as a multiple of what chance allows. Above 1 fails."""
        entries = sum(table.size for table in self.mean.values())
        quantile = stats.t.isf(FALSE_ALARMS / 2 / entries, min(_GROUPS, self.episodes) - 1)
        # As in Bernstein's bound, the second term covers events too rare to show in the standard error.
        rare = math.log(entries / FALSE_ALARMS) * self.largest_credit / self.episodes
        return {
            name: np.abs(mean - exact[name]) / (quantile * self.stderr[name] + rare + 1e-12)
            for name, mean in self.mean.items()
        }

    def agrees_with(self, exact: Mapping[str, np.ndarray]) -> bool:
        return all((miss <= 1).all() for miss in self.misses(exact).values())


def horizon(gamma: float) -> int:
    """The env steps after which γ^t is negligible; -1, which Gymnasium reads as no limit, for γ = 1."""
    return -1 if gamma == 1 else math.ceil(math.log(_NEGLIGIBLE) / math.log(max(gamma, _NEGLIGIBLE)))


def sample_episodes(sampler: Sampler, models: Mapping[str, PolicyModel], episodes: int) -> Iterator[Rollout]:
    """Exactly that many whole episodes, in rollouts of bounded size."""
    choose = chooser(models, sampler.rng)
    while episodes > 0:
        rollout = sampler.episodes(choose, episodes, _STEPS_AT_ONCE)
        episodes -= len(rollout.episodes)
        yield rollout


def estimate_gradient(
    rollouts: Iterable[Rollout], wiring: Wiring, models: Mapping[str, PolicyModel], gamma: float
) -> Estimate:
    """The mean over whole episodes of training's own gradient, at the theorem's settings. Models are tabular."""
    tables = {name: next(model.parameters()) for name, model in models.items()}
    sums = {name: np.zeros((_GROUPS, *table.shape)) for name, table in tables.items()}
    episodes, largest = 0, 0.0
    for rollout in rollouts:
        batch = build_batch([rollout], wiring, None, CreditOptions(gamma))
        begins = rollout.valid & (rollout.step == 0)
        number = np.maximum.accumulate(np.where(begins, begins.cumsum().reshape(begins.shape), 0), axis=0)
        group_of_step = (episodes + number[rollout.valid] - 1) % _GROUPS
        episodes += batch.episodes
        for name, rows in batch.policies.items():
            loss = PolicyLoss(models[name], rows, Objective(), denominator=1)
            largest = max(largest, np.abs(rows.signal).max(initial=0))
            for group, chosen in enumerate(deal(group_of_step, _GROUPS, rows.time)):
                if len(chosen):
                    models[name].zero_grad()
                    loss.backward(chosen)
                    sums[name][group] -= np.asarray(tables[name].grad)
    counts = np.bincount(np.arange(episodes) % _GROUPS)
    mean, stderr = {}, {}
    for name, total in sums.items():
        shape = total.shape[1:] if wiring.members[name][0].coagent.units else total.shape[2:]
        flat = total[: len(counts)].reshape(len(counts), -1)
        centre = flat.sum(axis=0) / episodes
        variance = ((flat - counts[:, None] * centre) ** 2 / counts[:, None]).sum(axis=0) / (len(counts) - 1)
        mean[name], stderr[name] = centre.reshape(shape), np.sqrt(variance / episodes).reshape(shape)
    return Estimate(mean, stderr, episodes, float(largest))


def cosine_distance(first: np.ndarray, second: np.ndarray) -> float:
    """1 − cos. It is 0 between two zero vectors, and 1 between a zero vector and any other."""
    norms = np.linalg.norm(first), np.linalg.norm(second)
    if min(norms) < 1e-12:
        return float(max(norms) >= 1e-12)
    return float(1 - np.vdot(first, second) / (norms[0] * norms[1]))
