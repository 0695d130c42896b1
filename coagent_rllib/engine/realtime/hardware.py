"""The network as it runs on a device, which brings some of its latencies along by itself."""

from dataclasses import replace

from coagent_rllib.network.coagent import CheckedCoagent, Coagent
from coagent_rllib.network.layout.wiring import Wiring
from coagent_rllib.network.network import Network


def on_hardware(wiring: Wiring, on_arrival: bool) -> Wiring:
    """Takes out the latencies that are only `simulated`. With `on_arrival`, the env need give none as a signal."""
    coagents = wiring.network.coagents
    changed = {name: _on_hardware(coagent, on_arrival) for name, coagent in coagents.items()}
    if all(changed[name] is coagent for name, coagent in coagents.items()):
        return wiring
    network = Network.from_dict({**wiring.network.to_dict(), "coagents": changed})
    return Wiring(network, wiring.observation_space, wiring.action_space, wiring.env_state_space)


def _on_hardware(coagent: CheckedCoagent, on_arrival: bool) -> Coagent:
    if coagent.simulated:
        max_age = None if coagent.execute.always else coagent.max_age
        return replace(coagent, latency=0, concurrency=1, simulated=False, max_age=max_age)
    return replace(coagent, latency=1) if on_arrival and coagent.latency.signal else coagent
