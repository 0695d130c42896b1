"""Copies a stock baseline's weights into a CoagentPolicy, which acts and is saved without RLlib."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from ray.rllib.connectors.env_to_module import MeanStdFilter
from torch import Tensor, nn

from coagent_rllib.learning.models import ModelOptions, PolicyModel, build_models
from coagent_rllib.learning.models.distributions import Bernoulli
from coagent_rllib.learning.models.layers.recurrent import Recurrent
from coagent_rllib.network.layout.node import Node
from coagent_rllib.network.layout.outputs import Output
from coagent_rllib.network.layout.wiring import Wiring
from coagent_rllib.network.network import Network, agent_names
from coagent_rllib.policy.connectors import Connectors, Piece
from coagent_rllib.policy.filters import Filters
from coagent_rllib.policy.trained import CoagentPolicy
from coagent_rllib.rllib.policy_connectors import frozen_filter

Affine = tuple[Tensor, Tensor]  # a weight and a bias


def obstacle(wiring: Wiring, every_turn: bool, filtered: bool) -> str | None:
    """Says why no policy can act as this baseline does, if none can."""
    for node in wiring.learners.values():
        if every_turn and node.coagent.holds and node in wiring.recurrent:
            return f"the LSTM of {node.name!r} advances while it holds, and a policy's does not"
        if not every_turn and node.coagent.holds and node.units > 1 and filtered:
            return f"each unit of {node.name!r} has an observation filter of its own, and a policy has one for all"
    return None


def baseline_policy(runner: Any, wiring: Wiring, env: Mapping[str, Any] | None) -> CoagentPolicy:
    def actors(node: Node) -> list[Any]:
        modules = [runner.module[runner.config.policy_mapping_fn(a)] for a in agent_names(node.name, node.coagent)]
        return [getattr(module, "actor", module) for module in modules]  # a CentralCritic holds one

    data = wiring.network.to_dict()
    for name, node in wiring.learners.items():
        data["coagents"][name]["model"] = _described(actors(node)[0].model_config)
    wiring = Wiring(Network.from_dict(data), wiring.observation_space, wiring.action_space)
    with torch.random.fork_rng(devices=[]):  # training's own random numbers stay as they are
        models = build_models(wiring, ModelOptions(as_rllib=True))
    for policy, model in models.items():
        for unit, actor in enumerate(actors(wiring.members[policy][0])):
            _copy(actor, model, unit)
    return CoagentPolicy(wiring, models, env, _connectors(runner, wiring))


def _described(settings: Mapping[str, Any]) -> dict[str, Any]:
    model = {"hidden": list(settings["fcnet_hiddens"]), "activation": settings["fcnet_activation"]}
    return model | {"kind": "lstm", "cell": settings["lstm_cell_size"]} if settings["use_lstm"] else model


@torch.no_grad()
def _copy(actor: Any, model: PolicyModel, unit: int) -> None:
    """Fills one unit's weights from one of RLlib's default modules."""
    encoder = actor.encoder.encoder if actor.encoder.config.shared else actor.encoder.actor_encoder
    layers = _affines(encoder)
    (head,) = _affines(actor.pi)
    layers[0] = layers[0][0][:, : model.read_width], layers[0][1]  # without the single 0 that stands for no inputs
    head = _last_layer(head, model)
    if not isinstance(model.body, Recurrent):
        _fill(model.body.layers, [*layers, head], unit)
        return
    cell = model.body.units[unit]
    lstm = encoder.lstm
    _fill(cell.encoder.layers, [*layers, (lstm.weight_ih_l0, lstm.bias_ih_l0 + lstm.bias_hh_l0)], 0)
    cell.weight.copy_(lstm.weight_hh_l0)
    _fill(cell.head.layers, [head], 0)


def _affines(module: nn.Module) -> list[Affine]:
    return [(part.weight, part.bias) for part in module.modules() if isinstance(part, nn.Linear)]


def _fill(layers: Any, affines: Sequence[Affine], unit: int) -> None:
    for layer, (weight, bias) in zip(layers, affines, strict=True):
        rows = slice(unit * len(bias), (unit + 1) * len(bias))
        layer.weight[rows], layer.bias[rows] = weight, bias


def _last_layer(layer: Affine, model: PolicyModel) -> Affine:
    """Converts RLlib's logits to ours: one for a binary output, and a Gaussian on our scale."""
    weight, bias = layer
    output = model.blueprint.output
    if isinstance(model.distribution, Bernoulli):
        return model.distribution.from_table(weight.T).T, model.distribution.from_table(bias)
    if output.sizes:
        return layer
    real = output.mixed.real if output.mixed else output
    if real.space.is_bounded():  # type: ignore[attr-defined]
        return layer
    return _unscaled(weight.clone(), bias.clone(), real)


def _unscaled(weight: Tensor, bias: Tensor, real: Output) -> Affine:
    """Undoes our scale of the bounded components. RLlib scales none, unless all are bounded."""
    centre, radius = (torch.as_tensor(part) for part in real.scale)
    means = slice(-2 * real.width, -real.width)
    spreads = slice(-real.width, None)
    weight[means] /= radius[:, None]
    bias[means] = (bias[means] - centre) / radius
    bias[spreads] -= radius.log()
    return weight, bias


def _connectors(runner: Any, wiring: Wiring) -> Connectors | None:
    pieces = [piece for piece in runner._env_to_module.connectors if isinstance(piece, MeanStdFilter)]
    if not pieces or not pieces[0]._filters:  # it has none before the first sample
        return None
    state = pieces[0].get_state()
    filters = {}
    for name, node in wiring.learners.items():
        if width := wiring.blueprints[node.policy].width:
            filters[name] = (frozen_filter(state[agent_names(name, node.coagent)[0]], slice(width)),)
    return Connectors(
        wiring.observation_space, True, (Piece("MeanStdFilter", None),), filters=Filters(of_coagents=filters)
    )
