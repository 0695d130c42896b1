"""Value functions: one for the whole network, and perhaps one for each policy."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import nn

from coagent_rllib.learning.models.layers.assembly import layers_for
from coagent_rllib.learning.models.layers.dense import Dense
from coagent_rllib.learning.models.moments import Moments, preparation, standardiser_for
from coagent_rllib.learning.models.numpy.passes import Pass, device_of, numpy_form, results_of, through_torch
from coagent_rllib.learning.models.options import ModelOptions
from coagent_rllib.network.layout.features import Segment
from coagent_rllib.network.layout.wiring import Wiring
from coagent_rllib.network.model import Model

CRITICS = ("shared", "local", "none")
_MEMORY = 3  # batches
GLOBAL = ""  # the key of the value function that sees the env and the whole network, which is no policy's name


class ValueModel(nn.Module):
    """Predicts returns in units of their running spread, so one learning rate suits any reward scale.

    Its outputs are one for each unit of a population, which share a scale, or one for each of several `rewards`.
    """

    def __init__(
        self, segments: Sequence[Segment], units: int, model: Model, options: ModelOptions, rewards: int = 1
    ) -> None:
        super().__init__()
        self.standardiser = standardiser_for(segments, options.normalize_observations)
        self.body = layers_for(model, options, segments, units * rewards, units=1, last_gain=0.0)
        self.returns = Moments(rewards)

    def numpy_pass(self, learning: bool = False) -> Pass:
        """Maps prepared inputs to [B, 1, units], in units of `spread` around `centre`, until the weights change."""
        return numpy_form(self.body, learning) or through_torch(self.body, device_of(self), learning)

    def predict(self, inputs: np.ndarray) -> np.ndarray:
        """Returns values [B, units]."""
        return self.centre + self.spread * results_of(self.numpy_pass(), preparation(self.standardiser)(inputs))[:, 0]

    def add_samples(self, returns: np.ndarray, executed: np.ndarray) -> None:
        self.returns.add_samples(returns[executed].reshape(-1, self.returns.width))

    @torch.no_grad()
    def follow(self, returns: np.ndarray, executed: np.ndarray) -> None:
        """Moves the scale to that of the last few batches, and keeps the predictions (PopArt, van Hasselt et al. 2016).

        With a long horizon, the returns grow far beyond their differences. On the scale of the whole run, an
        optimiser's jitter would drown those.
        """
        centre = np.copy(self.centre)  # which may be a view of the moments
        spread = self.spread
        first = not self.returns.count.item()
        self.returns.count.clamp_(max=_MEMORY * len(returns))
        self.add_samples(returns, executed)
        if not first:
            last = [part for part in self.body.modules() if isinstance(part, Dense)][-1].layers[-1]
            gain = last.bias.new_tensor(spread / self.spread)
            last.weight.mul_(gain.reshape(-1, 1))
            last.bias.mul_(gain).add_(last.bias.new_tensor((centre - self.centre) / self.spread))

    @property
    def centre(self) -> float | np.ndarray:
        return self.returns.mean.item() if self.returns.width == 1 else self.returns.mean.cpu().numpy()

    @property
    def spread(self) -> float | np.ndarray:
        variance = self.returns.variance.cpu().numpy()
        spread = np.maximum(variance**0.5, np.maximum(1e-3 * np.abs(self.centre), 1e-12))
        return spread.item() if self.returns.width == 1 else spread


class Critic(nn.Module):
    """Holds the baselines, `heads`, and the state's value, which stands for the rest of a rollout that was cut.

    A policy's own head could not: there the outputs that it reads are not yet drawn, and its coagent may be holding.
    """

    def __init__(self, wiring: Wiring, kind: str, model: Model, options: ModelOptions) -> None:
        super().__init__()
        self.shared = kind == "shared"
        blueprints = {} if self.shared else wiring.blueprints
        own = {
            name: ValueModel(b.segments + b.state_segments, b.units, model, options) for name, b in blueprints.items()
        }
        state = ValueModel(wiring.critic_segments, 1, model, options, 1 + len(wiring.rewards))
        self.by_policy = {**own, GLOBAL: state}  # a ModuleDict would refuse names such as "keys"
        self.heads = nn.ModuleList([state] if self.shared else own.values())
        # Last, since a saved optimiser knows parameters by their place, and version 1 lacks these.
        self.bootstrap = None if self.shared else state
