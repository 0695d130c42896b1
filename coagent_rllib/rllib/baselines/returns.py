"""Lets a stock critic predict returns in units of their running spread, as ours does, under RLlib's own loss."""

from collections.abc import Mapping
from typing import Any

import torch
from ray.rllib.algorithms.ppo.torch.default_ppo_torch_rl_module import DefaultPPOTorchRLModule
from ray.rllib.connectors.connector_v2 import ConnectorV2
from ray.rllib.core.columns import Columns

from coagent_rllib.learning.models.moments import Moments


class ReturnScale(Moments):
    """Maps a value head's output to the reward's units. Until it has absorbed a return, it changes nothing."""

    def __init__(self, head: torch.nn.Module) -> None:
        super().__init__(1)
        for parameter in head.parameters():  # random first values would swamp small rewards
            parameter.detach().zero_()

    @property
    def spread(self) -> float:
        return max(self.variance.item() ** 0.5, 1e-3 * abs(self.mean.item()), 1e-12)

    def forward(self, output: torch.Tensor) -> torch.Tensor:
        """Returns values whose squared error has the gradient of the squared error in units of the spread."""
        spread = self.spread
        fixed = output.detach()
        return self.mean.item() + spread * fixed + (output - fixed) / spread


class ScaledModule(DefaultPPOTorchRLModule):
    """RLlib's default module, with a `ReturnScale` after its value head."""

    def setup(self) -> None:
        super().setup()
        if not self.inference_only:
            self.returns = ReturnScale(self.vf)

    def compute_values(self, batch: Mapping[str, Any], embeddings: Any = None) -> Any:
        return self.returns(super().compute_values(batch, embeddings))


class AbsorbReturns(ConnectorV2):
    """Follows the advantages, and shows each module's `ReturnScale` the batch's value targets."""

    active = True

    def __call__(self, *, rl_module: Any, batch: dict[str, Any], **kwargs: Any) -> dict[str, Any]:
        if self.active:
            for name, own in batch.items():
                scale = rl_module[name].unwrapped().returns
                scale.add_samples(own[Columns.VALUE_TARGETS][own[Columns.LOSS_MASK].bool(), None].numpy(force=True))
        return batch
