"""Holds the gradient that training would follow against the exact one."""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from scipy import stats

from coagent_rllib.learning.models import PolicyModel, chooser
from coagent_rllib.learning.sampling.rollout import Rollout
from coagent_rllib.learning.sampling.sampler import Sampler
from coagent_rllib.learning.update.batch import build_batch
from coagent_rllib.learning.update.update import ascent, theorem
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
    groups: int = _GROUPS

    def misses(self, exact: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Each entry's distance from `exact`, as a multiple of what chance allows. Above 1 fails."""
        entries = sum(table.size for table in self.mean.values())
        quantile = stats.t.isf(FALSE_ALARMS / 2 / entries, self.groups - 1)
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
    recipe, shapes = theorem(wiring, gamma), {name: next(model.parameters()).shape for name, model in models.items()}
    sums = {name: np.zeros((_GROUPS, math.prod(shape))) for name, shape in shapes.items()}
    counts, largest, groups = np.zeros(_GROUPS), 0.0, itertools.cycle(range(_GROUPS))
    for rollout in rollouts:
        for rows in build_batch([rollout], wiring, None, recipe.credit).policies.values():
            largest = max(largest, np.abs(rows.signal).max(initial=0))
        for part, group in zip(rollout.split(_GROUPS), groups, strict=False):
            count = np.count_nonzero(part.ends)  # counted apart from the update, whose denominator is on trial too
            counts[group] += count
            for name, move in ascent([part], wiring, models, None, recipe).items():
                sums[name][group] += count * move
    used, episodes, mean, stderr = counts > 0, int(counts.sum()), {}, {}
    for name, total in sums.items():
        shape = shapes[name] if wiring.members[name][0].coagent.units else shapes[name][1:]
        centre, sizes = total.sum(axis=0) / episodes, counts[used, None]
        variance = ((total[used] - sizes * centre) ** 2 / sizes).sum(axis=0) / (len(sizes) - 1)
        mean[name], stderr[name] = centre.reshape(shape), np.sqrt(variance / episodes).reshape(shape)
    return Estimate(mean, stderr, episodes, float(largest), int(used.sum()))


def cosine_distance(first: np.ndarray, second: np.ndarray) -> float:
    """1 − cos. It is 0 between two zero vectors, and 1 between a zero vector and any other."""
    norms = np.linalg.norm(first), np.linalg.norm(second)
    if min(norms) < 1e-12:
        return float(max(norms) >= 1e-12)
    return float(1 - np.vdot(first, second) / (norms[0] * norms[1]))
