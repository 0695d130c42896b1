"""One RLModule for each policy, and one for the critic."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import torch
from ray.rllib.core.columns import Columns
from ray.rllib.core.rl_module.multi_rl_module import MultiRLModule, MultiRLModuleSpec
from ray.rllib.core.rl_module.rl_module import RLModuleSpec
from ray.rllib.core.rl_module.torch import TorchRLModule

from coagent_rllib.errors import CoagentError, brief, located
from coagent_rllib.learning.models.critics import CRITICS, Critic
from coagent_rllib.learning.models.moments import ByteRange, Standardiser
from coagent_rllib.learning.models.policy_model import ModelOptions, build_model
from coagent_rllib.learning.update.update import CRITIC
from coagent_rllib.network.layout.wiring import Wiring
from coagent_rllib.network.model import GATES, Model
from coagent_rllib.parsing import values
from coagent_rllib.pettingzoo.game import features_space
from coagent_rllib.rllib.turns.env import CoagentEnv, turn_space

_BOOTSTRAP = "critic.bootstrap."


class _Module(TorchRLModule):
    # RLlib's own versions round float64 statistics, and let weights of another shape pass in part.
    def get_state(self, *args: Any, **kwargs: Any) -> dict[str, np.ndarray]:
        return {key: tensor.cpu().numpy().copy() for key, tensor in self.state_dict().items()}

    def set_state(self, state: Mapping[str, Any]) -> None:
        if not state:
            return
        own = self.state_dict()
        state = dict(state)
        if len(state) < len(own):
            for prefix, part in self.named_modules():
                if isinstance(part, ByteRange | Standardiser):
                    for key, tensor in part.as_released().items():
                        state.setdefault(f"{prefix}.{key}", tensor.cpu().numpy())
        if {k: tuple(v.shape) for k, v in own.items()} != {k: tuple(v.shape) for k, v in state.items()}:
            raise CoagentError(
                f"the saved weights do not fit {self.model_config['name']!r}. "
                "Restore with the network and the model settings that were saved."
            )
        for key, tensor in own.items():
            tensor.copy_(torch.from_numpy(np.array(state[key])))


class CoagentModule(_Module):
    def setup(self) -> None:
        settings = self.model_config
        self.model = build_model(settings["name"], settings["blueprint"], settings["options"])
        self.rng = np.random.default_rng(int(torch.randint(2**62, ())))

    def _forward_train(self, batch: Mapping[str, Any], **kwargs: Any) -> dict[str, Any]:
        inputs = batch[Columns.OBS]
        blueprint = self.model.blueprint
        if inputs.shape[1:] != self.observation_space.shape:
            raise CoagentError(
                f"coagent {self.model_config['name']!r} reads {blueprint.width} features, but a connector gave it "
                f"{tuple(inputs.shape[1:])}. Change an observation's shape with a Gymnasium wrapper on the env."
            )
        rows = inputs.float()
        width = blueprint.width + blueprint.mask_width
        state = rows[:, width : blueprint.row_width].reshape(len(rows), blueprint.units, blueprint.state_size)
        logits, state = self.model.step(rows[:, :width], state)
        return {Columns.ACTION_DIST_INPUTS: logits, Columns.STATE_OUT: state}

    def _forward_exploration(self, batch: Mapping[str, Any], **kwargs: Any) -> dict[str, Any]:
        return self._act(batch, self.rng)

    def _forward_inference(self, batch: Mapping[str, Any], **kwargs: Any) -> dict[str, Any]:
        return self._act(batch, None)

    @torch.no_grad()
    def _act(self, batch: Mapping[str, Any], rng: np.random.Generator | None) -> dict[str, Any]:
        found = self._forward_train(batch)
        logits, state = (found[key].cpu().numpy() for key in (Columns.ACTION_DIST_INPUTS, Columns.STATE_OUT))
        raw = self.model.distribution.draw(logits, rng).reshape(len(logits), -1)
        raw = np.concatenate([raw, state.reshape(len(raw), -1)], axis=1) if state.size else raw
        return {Columns.ACTIONS: torch.from_numpy(raw.astype(self.action_space.dtype))}


class CriticModule(_Module):
    def setup(self) -> None:
        settings = self.model_config
        self.critic = Critic(settings["wiring"], settings["kind"], settings["critic_model"], settings["options"])

    def get_state(self, *args: Any, inference_only: bool = False, **kwargs: Any) -> dict[str, np.ndarray]:
        return {} if inference_only else super().get_state()

    def set_state(self, state: Mapping[str, Any]) -> None:
        if state and not self.critic.shared and not any(key.startswith(_BOOTSTRAP) for key in state):
            state = {**state, **self._first_bootstrap(state)}
        super().set_state(state)

    def _first_bootstrap(self, saved: Mapping[str, Any]) -> dict[str, Any]:
        """Starts the head that version 1's local critic lacks at the busiest head's mean return, and not at 0."""
        head = {key: value for key, value in self.get_state().items() if key.startswith(_BOOTSTRAP)}
        counts = {key.removesuffix("count"): saved[key].item() for key in saved if key.endswith(".returns.count")}
        if counts:
            busiest = max(counts, key=counts.__getitem__)
            head |= {f"{_BOOTSTRAP}returns.{key}": saved[busiest + key] for key in ("count", "mean", "variance")}
        return head


class NetworkModule(MultiRLModule):
    def _forward_inference(self, batch: Mapping[str, Any], **kwargs: Any) -> dict[str, Any]:
        return super()._forward_inference(self._by_policy(batch), **kwargs)

    def _forward_exploration(self, batch: Mapping[str, Any], **kwargs: Any) -> dict[str, Any]:
        return super()._forward_exploration(self._by_policy(batch), **kwargs)

    def _by_policy(self, batch: Mapping[str, Any]) -> Mapping[str, Any]:
        if Columns.OBS in batch:  # RLlib would answer a single policy's batch with nothing
            raise no_single_policy(self.keys())
        return batch


def no_single_policy(policies: Iterable[str]) -> CoagentError:
    return CoagentError(
        f"a network has no default policy, but one module for each of {brief(sorted(policies))}. Name one of them, "
        "or to act use CoagentPolicy.from_algorithm(algorithm)."
    )


def read_critic_model(data: Any) -> Model:
    with located("critic_model", label="critic_model"):
        model = Model.read(data)
        if model.kind not in ("mlp", "linear"):
            hint = (
                " It needs no memory, since it reads the states of recurrent coagents." if model.kind in GATES else ""
            )
            raise CoagentError(f"it must be mlp or linear, but is {model.kind}.{hint}")
    return model


def build_spec(wiring: Wiring, options: ModelOptions, critic: str, critic_model: Any) -> MultiRLModuleSpec:
    specs = {
        name: RLModuleSpec(
            CoagentModule,
            features_space(blueprint.row_width),
            turn_space(blueprint.output, blueprint.units, blueprint.state_size),
            model_config={"name": name, "blueprint": blueprint, "options": options},
        )
        for name, blueprint in wiring.blueprints.items()
    }
    if (kind := values.choice(critic, "critic", CRITICS)) != "none":
        settings = {"wiring": wiring, "kind": kind, "critic_model": read_critic_model(critic_model)}
        space = features_space(len(wiring.critic_columns))
        specs[CRITIC] = RLModuleSpec(
            CriticModule, space, space, learner_only=True, model_config={"name": CRITIC, "options": options, **settings}
        )
    return MultiRLModuleSpec(NetworkModule, rl_module_specs=specs, model_config={"wiring": wiring})


def module_spec(
    env: CoagentEnv, *, critic: str = "shared", normalize_observations: bool = False, max_seq_len: int = 20
) -> MultiRLModuleSpec:
    """Describes the modules of that env's network, for `config.rl_module(rl_module_spec=...)`."""
    longest = values.whole(max_seq_len, "max_seq_len", 1)
    options = ModelOptions(normalize_observations=normalize_observations, max_seq_len=longest)
    return build_spec(env.wiring, options, critic, "mlp")
