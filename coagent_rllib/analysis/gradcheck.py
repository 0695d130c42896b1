"""The gradient that training would follow, as a mean over episodes with its standard error."""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from coagent_rllib.engine.recording.rollout import Rollout
from coagent_rllib.engine.recording.sampler import Sampler
from coagent_rllib.learning.models import PolicyModel, chooser
from coagent_rllib.learning.models.critics import Critic
from coagent_rllib.learning.update.batch import build_batch
from coagent_rllib.learning.update.update import UpdateSettings, ascent
from coagent_rllib.network.layout.wiring import Wiring

FALSE_ALARMS = 1e-3  # the probability that a right estimator fails, over all entries together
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

    def allowances(self, false_alarms: float = FALSE_ALARMS) -> dict[str, np.ndarray]:
        """Says how far chance may take each entry. A right estimator oversteps any of them at most that often."""
        entries = max(1, sum(table.size for table in self.mean.values()))
        quantile = stats.t.isf(false_alarms / 2 / entries, self.groups - 1)
        # As in Bernstein's bound, the second term covers events too rare to show in the standard error.
        rare = math.log(entries / false_alarms) * self.largest_credit / self.episodes
        return {name: quantile * stderr + rare + 1e-12 for name, stderr in self.stderr.items()}

    def misses(self, exact: Mapping[str, Any], false_alarms: float = FALSE_ALARMS) -> dict[str, np.ndarray]:
        """Returns each entry's distance from `exact`, as a multiple of what chance allows. Above 1 fails."""
        allowed = self.allowances(false_alarms)
        return {name: np.abs(mean - exact[name]) / allowed[name] for name, mean in self.mean.items()}

    def agrees_with(self, exact: Mapping[str, np.ndarray]) -> bool:
        return all((miss <= 1).all() for miss in self.misses(exact).values())


class Tally:
    """Sums of the gradients of whole episodes, in independent groups. Models are tabular."""

    def __init__(self, wiring: Wiring) -> None:
        self._sums = {
            name: np.zeros(
                (_GROUPS, *([shape.units] if wiring.members[name][0].coagent.units else []), *shape.table_shape)
            )
            for name, shape in wiring.blueprints.items()
        }
        self._counts = np.zeros(_GROUPS)
        self._turns = itertools.cycle(range(_GROUPS))
        self.episodes, self.env_steps, self.largest_credit = 0, 0, 0.0

    def add(self, sums: Mapping[str, np.ndarray], episodes: int, env_steps: int) -> None:
        group = next(self._turns)
        for name, total in self._sums.items():
            total[group] += sums[name].reshape(total.shape[1:])
        self._counts[group] += episodes
        self.episodes += episodes
        self.env_steps += env_steps

    def add_rollouts(
        self,
        rollouts: Iterable[Rollout],
        wiring: Wiring,
        models: Mapping[str, PolicyModel],
        critic: Critic | None,
        settings: UpdateSettings,
    ) -> None:
        """Adds what training's own update makes of them."""
        for rollout in rollouts:
            for rows in build_batch([rollout], wiring, critic, settings.credit).policies.values():
                self.largest_credit = max(self.largest_credit, float(np.abs(rows.target).max(initial=0)))
            for part in rollout.split(_GROUPS):
                # Counted apart from the update, whose denominator is on trial too.
                episodes = int(np.count_nonzero(part.ends & part.valid))
                env_steps = int(np.count_nonzero(part.valid)) // wiring.network.substeps
                count = episodes if settings.by_episode else env_steps
                moves = ascent([part], wiring, models, critic, settings)
                self.add({name: count * move for name, move in moves.items()}, episodes, env_steps)

    def estimate(self) -> Estimate:
        return self._estimate(self._sums)

    def along(self, directions: Mapping[str, np.ndarray]) -> Estimate:
        """Returns one entry for each of these policies: its gradient's component in that direction."""
        units = {name: table.ravel() / np.linalg.norm(table) for name, table in directions.items()}
        return self._estimate({name: self._sums[name].reshape(_GROUPS, -1) @ unit for name, unit in units.items()})

    def _estimate(self, sums: Mapping[str, np.ndarray]) -> Estimate:
        used = self._counts > 0
        mean = {}
        stderr = {}
        for name, total in sums.items():
            centre = total.sum(axis=0) / self.episodes
            sizes = self._counts[used].reshape(-1, *[1] * (total.ndim - 1))
            variance = ((total[used] - sizes * centre) ** 2 / sizes).sum(axis=0) / (len(sizes) - 1)
            mean[name], stderr[name] = centre, np.sqrt(variance / self.episodes)
        return Estimate(mean, stderr, self.episodes, self.largest_credit, int(used.sum()))


def horizon(gamma: float) -> int:
    """Returns the env steps after which γ^t is negligible; -1, which Gymnasium reads as no limit, for γ = 1."""
    return -1 if gamma == 1 else math.ceil(math.log(_NEGLIGIBLE) / math.log(max(gamma, _NEGLIGIBLE)))


def sample_episodes(sampler: Sampler, models: Mapping[str, PolicyModel], episodes: int) -> Iterator[Rollout]:
    """Samples exactly that many whole episodes, in rollouts of bounded size."""
    choose = chooser(models, sampler.rng)
    while episodes > 0:
        rollout = sampler.episodes(choose, episodes, _STEPS_AT_ONCE)
        episodes -= len(rollout.episodes)
        yield rollout


def cosine_distance(first: np.ndarray, second: np.ndarray) -> float:
    """Computes 1 − cos. It is 0 between two zero vectors, and 1 between a zero vector and any other."""
    norms = np.linalg.norm(first), np.linalg.norm(second)
    if min(norms) < 1e-12:
        return float(max(norms) >= 1e-12)
    return float(1 - np.vdot(first, second) / (norms[0] * norms[1]))
