"""What a loss mask alone cannot do. It stands around the learner's own losses, whichever those are."""

from collections.abc import Mapping
from typing import Any

import torch
from gymnasium.spaces import Box
from ray.rllib.core.columns import Columns

from coagent_rllib.rllib.turns.stock.action_masks import EXCLUDED
from coagent_rllib.rllib.turns.stock.credit import EXECUTES, IS_TURN


class MaskedLosses:
    """Takes the place of `learner.compute_losses`, and calls it."""

    def __init__(self, learner: Any) -> None:
        self._learner = learner
        self._compute_losses = learner.compute_losses

    def __call__(self, *, fwd_out: Mapping[str, Any], batch: Mapping[str, Any]) -> dict[str, Any]:
        outputs = dict(fwd_out)
        of_coagents = [name for name in fwd_out if name in batch and EXECUTES in batch[name]]
        for name in of_coagents:
            if batch[name][Columns.LOSS_MASK].any():
                logits = self._executed_logits(name, outputs[name][Columns.ACTION_DIST_INPUTS], batch[name])
                outputs[name] = {**outputs[name], Columns.ACTION_DIST_INPUTS: logits}
            else:  # a mean over no executions is NaN, and even a gradient of 0 lets Adam's momentum move the weights
                del outputs[name]
        losses = self._compute_losses(fwd_out=outputs, batch=batch)
        for name in of_coagents:
            if name in outputs and name in losses:
                losses[name] = losses[name] + self._idle_value_loss(name, outputs[name], batch[name])
        return losses

    def _executed_logits(self, name: str, logits: torch.Tensor, batch: Mapping[str, Any]) -> torch.Tensor:
        """Puts the runner's logits, which have no gradient, in place of an illegal output's and an idle unit's."""
        drawn_from = batch[Columns.ACTION_DIST_INPUTS]
        executes = batch[EXECUTES]
        if executes.shape[-1] > 1 and isinstance(self._learner.module[name].action_space, Box):
            executes = torch.cat([executes, executes], -1)  # for all units' means, and then for their spreads
        executes = executes.repeat_interleave(logits.shape[-1] // executes.shape[-1], -1)
        return torch.where(executes & (drawn_from > EXCLUDED / 2), logits, drawn_from)

    def _idle_value_loss(self, name: str, outputs: Mapping[str, Any], batch: Mapping[str, Any]) -> Any:
        """Trains the value function on idle turns too, since a cut or a time limit bootstraps from any turn."""
        config = self._learner.config.get_config_for_module(name)
        idle = batch[IS_TURN] & ~batch[EXECUTES].any(-1)
        if not (config.use_critic and idle.any()):
            return 0.0
        module = self._learner.module[name].unwrapped()
        values = module.compute_values(batch, embeddings=outputs.get(Columns.EMBEDDINGS))
        errors = (values - batch[Columns.VALUE_TARGETS])[idle].square().clamp(max=config.vf_clip_param)
        return config.vf_loss_coeff * errors.sum() / batch[IS_TURN].sum()
