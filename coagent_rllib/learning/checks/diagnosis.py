"""Watches the updates of a run for the known causes of not learning, and puts each into a sentence."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from coagent_rllib.engine.recording.rollout import Rollout
from coagent_rllib.learning.update.batch import Batch
from coagent_rllib.network.layout.outputs import Output
from coagent_rllib.network.layout.wiring import Wiring

_FEWEST_UPDATES = 5  # from which a run is judged
_STUCK, _FORGETTING = 0.95, 0.2  # the share of draws at one bound, in a running mean
_GONE = 0.02  # of the first entropy, or of a Gaussian's first standard deviation
_EARLY = 1 / 3  # of the updates
_SHORT = 3.0  # env steps


@dataclass
class Symptoms:
    """What the updates so far have shown. It is plain data, so that it can lie in a checkpoint."""

    updates: int = 0
    reward: float | None = None  # the first that was seen
    outcomes_differ: bool = False
    scale: str | None = None  # the sentence on inputs far from unit scale
    at_bounds: dict[str, list[list[float]]] = field(default_factory=dict)  # by policy: [low, high] by component
    first_entropy: dict[str, float] = field(default_factory=dict)
    explored_until: dict[str, int] = field(default_factory=dict)  # the last update with some exploration left
    horizon: float | None = None  # in env steps, once an episode has outlasted a short one

    def note(
        self, rollouts: Sequence[Rollout], batch: Batch, wiring: Wiring, entropies: Mapping[str, float], gamma: float
    ) -> None:
        """Takes one update. `entropies` has the mean entropy of each policy that learned."""
        self.updates += 1
        if not self.outcomes_differ:
            self._note_rewards(rollouts)
        self._note_horizon(rollouts, gamma)
        for policy, entropy in entropies.items():
            if any(node.name in wiring.actions.outputs for node in wiring.members[policy]):
                output = wiring.blueprints[policy].output
                self._note_entropy(policy, entropy, output)
                if not output.sizes and not output.mixed:
                    rows = batch.policies[policy]
                    self._note_bounds(policy, rows.outputs[rows.executed], output)

    def _note_rewards(self, rollouts: Sequence[Rollout]) -> None:
        for rollout in rollouts:
            rewards = rollout.reward[rollout.valid & rollout.moved]
            if not len(rewards):
                continue
            if self.reward is None:
                self.reward = float(rewards[0])
            # Where every step pays alike, an episode's length is the signal.
            ended = self.reward != 0 and rollout.terminated.any()
            own = rollout.own_rewards is not None and rollout.own_rewards.any()
            self.outcomes_differ |= bool(ended or own or (rewards != self.reward).any())

    def _note_horizon(self, rollouts: Sequence[Rollout], gamma: float) -> None:
        rollout = rollouts[0]
        durations = np.ones(1) if rollout.duration is None else rollout.duration[rollout.valid & rollout.moved]
        discount = gamma ** float(np.median(durations)) if len(durations) else 1.0
        if discount > 1 - 1 / _SHORT:
            self.horizon = None
        elif rollout.step.max() >= 2 * _SHORT * rollout.substeps:
            self.horizon = 1 / (1 - discount)

    def _note_entropy(self, policy: str, entropy: float, output: Output) -> None:
        first = self.first_entropy.setdefault(policy, entropy)
        least = _GONE * first if output.sizes else first + output.width * np.log(_GONE)
        if entropy >= least:
            self.explored_until[policy] = self.updates

    def _note_bounds(self, policy: str, drawn: np.ndarray, output: Output) -> None:
        shares = np.stack([(drawn <= output.low).mean(axis=0), (drawn >= output.high).mean(axis=0)], axis=1)
        shares[output.low == output.high] = 0
        before = np.array(self.at_bounds.get(policy, shares))
        self.at_bounds[policy] = (before + _FORGETTING * (shares - before)).tolist()

    def diagnosis(self) -> list[str]:
        """Returns a sentence for each cause that the run shows, with the setting to try."""
        found = [self.scale] if self.scale else []
        if self.horizon is not None:
            found.append(
                f"The horizon is only {self.horizon:.2g} env steps, so no output gets credit for what follows later. "
                "Raise gamma, which holds for each unit of the env's time."
            )
        if self.updates < _FEWEST_UPDATES:
            return found
        if not self.outcomes_differ and self.reward is not None:
            found.append(
                f"No reward ever differed from {self.reward:g}, so there was nothing to learn from. Check the env's "
                "reward. If it is rare, raise novelty_bonus or keep it on for longer."
            )
        for policy, shares in self.at_bounds.items():
            if (np.max(shares, axis=1) > _STUCK).mean() > 0.5:
                found.append(
                    f"The actions of {policy!r} are stuck at a bound, where its draws no longer differ. If that is "
                    "not the best action, widen the env's Box, or raise initial_log_std and lower lr."
                )
        for policy, last in self.explored_until.items():
            if last < _EARLY * self.updates:
                found.append(
                    f"The exploration of {policy!r} was gone after {last / self.updates:.0%} of the run. If it has "
                    "not solved the task, raise entropy_coeff or lower lr."
                )
        return found
