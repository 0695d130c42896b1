"""Judges a sampled gradient by the exact one: whether they differ, and whether a difference would have shown."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import stats

from coagent_rllib.analysis.exact import Exact
from coagent_rllib.analysis.gradcheck import FALSE_ALARMS, Estimate, Tally

_SHARE = FALSE_ALARMS / 6  # for the entries, and for the scales, of each of a run's three tallies
_OVERSIGHTS = 1e-3  # the probability that a policy is called resolved, and agrees, though its scale is off by a half
_BEYOND_DOUBT = 1.5  # a miss so far past chance that looking for it after every round adds next to no false alarms
_ROUNDING = 1e-11  # of the exact solver, relative to J


@dataclass(frozen=True)
class Check:
    """Holds the check at one set of tables. Policies whose exact gradient is 0 there have no scale."""

    exact: Exact
    estimate: Estimate
    worst_miss: dict[str, float]  # over a policy's entries and its scale; above 1 fails
    scale: dict[str, float]  # the estimate's component along the exact gradient, as a multiple of that
    resolution: dict[str, float]  # the smallest error of scale that would have shown

    @classmethod
    def of(cls, tallies: Sequence[Tally], exact: Exact) -> "Check":
        """Checks tallies of the same episodes. The first gives the figures, and any other only has to agree."""
        estimate = tallies[0].estimate()
        norms = gradient_norms(exact)
        directions = {name: exact.gradient[name] for name in norms}
        misses = []
        for tally in tallies:
            misses += [tally.estimate().misses(exact.gradient, _SHARE), tally.along(directions).misses(norms, _SHARE)]
        worst = {name: float(np.max([np.max(miss.get(name, 0)) for miss in misses])) for name in exact.gradient}
        along = tallies[0].along(directions)
        allowed = along.allowances(_SHARE)
        margin = stats.t.isf(_OVERSIGHTS, along.groups - 1)
        scale = {name: float(along.mean[name] / norm) for name, norm in norms.items()}
        resolution = {name: float((allowed[name] + margin * along.stderr[name]) / norms[name]) for name in norms}
        return cls(exact, estimate, worst, scale, resolution)

    @property
    def agrees(self) -> bool:
        return all(miss <= 1 for miss in self.worst_miss.values())

    @property
    def resolved(self) -> set[str]:
        """The policies whose gradient would have failed if halved, and so if doubled, silenced or reversed."""
        return {name for name, error in self.resolution.items() if error <= 0.5}


def gradient_norms(exact: Exact) -> dict[str, float]:
    """Returns the norms of those gradients that are more than rounding error."""
    norms = {name: float(np.linalg.norm(table)) for name, table in exact.gradient.items()}
    return {name: norm for name, norm in norms.items() if norm > _ROUNDING * max(abs(exact.value), *norms.values())}


def sample_until_resolved(
    draw: Callable[[int], None], tallies: Sequence[Tally], exact: Exact, episodes: int, most_steps: int
) -> Check:
    """Draws `episodes` into `tallies`, and then more in growing rounds, up to about `most_steps` env steps in all.

    Short of a gross miss, only the noise decides when to stop. Stopping at the first miss would multiply false alarms.
    """
    more = episodes
    tally = tallies[0]
    while True:
        draw(more)
        check = Check.of(tallies, exact)
        left = (most_steps - tally.env_steps) * tally.episodes // tally.env_steps
        if (
            check.resolved == check.scale.keys()
            or max(check.worst_miss.values()) > _BEYOND_DOUBT
            or left < episodes / 2
        ):
            return check
        more = min(left, max(episodes, tally.episodes // 3))


def unresolved(checks: Sequence[Check]) -> list[str]:
    """Lists the policies that have a gradient in some check and are resolved in none, or all if none has one."""
    policies: Mapping[str, object] = checks[0].exact.gradient
    wanted = [name for name in policies if any(name in check.scale for check in checks)] or list(policies)
    return [name for name in wanted if not any(name in check.resolved for check in checks)]
