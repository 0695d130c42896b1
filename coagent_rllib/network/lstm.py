"""Applies RLlib's `use_lstm` to a network."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from coagent_rllib.errors import CoagentError
from coagent_rllib.network.coagent import LAST_REWARD, PREV
from coagent_rllib.network.layout.actions import action_coagents
from coagent_rllib.network.model import Model, read_hidden
from coagent_rllib.network.network import Network
from coagent_rllib.parsing import limits, values

_RLLIB_CELL = 256


def with_lstm(network: Network, model_config: Mapping[str, Any]) -> Network:
    """Gives an LSTM to each coagent whose model is the plain default, if `model_config` sets `use_lstm`."""

    def wanted(key: str) -> bool:
        return values.flag(model_config.get(key) or False, key)

    if not wanted("use_lstm"):
        return network
    cell = values.whole(model_config.get("lstm_cell_size", _RLLIB_CELL), "lstm_cell_size", 1, limits.CELL)
    hidden = read_hidden(model_config["fcnet_hiddens"], "fcnet_hiddens") if "fcnet_hiddens" in model_config else None
    acting = list(dict.fromkeys(action_coagents(network.action)))
    coagents = dict(network.coagents)
    for name in plain_coagents(network):
        coagent = coagents[name]
        # A part of the action reads only its own, so that a team's members can still share a policy.
        added = [own + PREV for own in ([name] if name in acting else acting) if wanted("lstm_use_prev_action")]
        added += [LAST_REWARD] * wanted("lstm_use_prev_reward")
        inputs = tuple(dict.fromkeys((*coagent.inputs, *added)))
        coagents[name] = replace(coagent, inputs=inputs, model=Model("lstm", hidden, cell=cell))
    try:
        return Network.from_dict({**network.to_dict(), "coagents": coagents})
    except CoagentError as error:
        raise CoagentError(f"with use_lstm: {error}", ("use_lstm",)) from None


def plain_coagents(network: Network) -> list[str]:
    return [name for name, coagent in network.coagents.items() if coagent.learns and _is_plain(coagent.model)]


def _is_plain(model: Model) -> bool:
    return model.kind == "mlp" and model.to_data() == "mlp"
