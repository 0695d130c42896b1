"""The modules of the stock baselines: RLlib's default ones, with a central critic, a mask or an LSTM where needed."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from functools import partial
from typing import Any

from ray.rllib.algorithms.ppo.torch.default_ppo_torch_rl_module import DefaultPPOTorchRLModule
from ray.rllib.core.columns import Columns
from ray.rllib.core.rl_module.apis import ValueFunctionAPI
from ray.rllib.core.rl_module.default_model_config import DefaultModelConfig
from ray.rllib.core.rl_module.torch import TorchRLModule

from coagent_rllib.learning.models import ModelOptions
from coagent_rllib.network.layout.blueprint import DEFAULT_ENCODER, Blueprint
from coagent_rllib.pettingzoo.game import features_space
from coagent_rllib.rllib.baselines.returns import ReturnScale

_EXCLUDED = -1e9


def stock_model_config(blueprint: Blueprint, options: ModelOptions) -> dict[str, Any]:
    """Describes an MLP or, for a recurrent coagent, an LSTM of its sizes. RLlib's default modules have no GRU."""
    config = DefaultModelConfig(list(options.hidden), options.activation, vf_share_layers=False)
    model = blueprint.model
    if blueprint.state_size:
        hidden = DEFAULT_ENCODER if model.hidden is None else model.hidden
        config = replace(config, fcnet_hiddens=list(hidden), fcnet_activation=model.activation or options.activation)
        config = replace(config, use_lstm=True, lstm_cell_size=blueprint.cell, max_seq_len=options.max_seq_len)
    if not config.fcnet_hiddens:  # RLlib needs a layer, and a linear one adds nothing to what the model can express
        config = replace(config, fcnet_hiddens=list(DEFAULT_ENCODER), fcnet_activation="linear")
    return asdict(config)


class CentralCritic(TorchRLModule, ValueFunctionAPI):
    """Joins two of RLlib's default modules: an actor that reads the agent's own columns, and a critic of all.

    With a `state_width` of 0 the critic is not central, and the module serves only to apply a mask.
    """

    def setup(self) -> None:
        self._own = self.observation_space.shape[0] - self.model_config["state_width"]
        settings = self.model_config["mlp"]
        self._recurrent = settings["use_lstm"]
        settings = settings | {"vf_share_layers": self._recurrent}  # so that each of the two has one LSTM
        build = partial(DefaultPPOTorchRLModule, action_space=self.action_space, model_config=settings)
        self.actor = build(observation_space=features_space(self._own), inference_only=True)
        self.critic = build(observation_space=self.observation_space)
        self.action_dist_cls = self.actor.action_dist_cls
        if not self.inference_only:
            self.returns = ReturnScale(self.critic.vf)

    def get_initial_state(self) -> dict[str, Any]:
        parts = {"actor": self.actor, "critic": self.critic} if self._recurrent else {}
        return {name: part.get_initial_state() for name, part in parts.items()}

    def _forward(self, batch: Mapping[str, Any], **kwargs: Any) -> dict[str, Any]:
        outputs = self._forward_train(batch)
        if self._recurrent:  # the learner starts each of the critic's sequences from a state that the runner kept
            after = self.critic.encoder(self._for("critic", batch))[Columns.STATE_OUT]
            outputs[Columns.STATE_OUT] = {"actor": outputs[Columns.STATE_OUT], "critic": after}
        return outputs

    def _forward_train(self, batch: Mapping[str, Any], **kwargs: Any) -> dict[str, Any]:
        outputs = self.actor._forward(self._for("actor", batch) | {Columns.OBS: batch[Columns.OBS][..., : self._own]})
        if columns := self.model_config.get("mask"):
            illegal = 1 - batch[Columns.OBS][..., slice(*columns)]
            outputs[Columns.ACTION_DIST_INPUTS] = outputs[Columns.ACTION_DIST_INPUTS] + _EXCLUDED * illegal
        return outputs

    def compute_values(self, batch: Mapping[str, Any], embeddings: Any = None) -> Any:
        return self.returns(self.critic.compute_values(self._for("critic", batch)))

    def _for(self, part: str, batch: Mapping[str, Any]) -> dict[str, Any]:
        state = {Columns.STATE_IN: batch[Columns.STATE_IN][part]} if self._recurrent else {}
        return {Columns.OBS: batch[Columns.OBS], **state}
