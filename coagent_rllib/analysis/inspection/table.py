"""A network's coagents as plain data, with their spaces and rules in words."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from gymnasium import Space, spaces
from torch import nn

from coagent_rllib.learning.models.policy_model import ModelOptions, build_model
from coagent_rllib.learning.update.hindsight import obstacles
from coagent_rllib.network.coagent import AGE, AHEAD, DEFAULT_SCALE, LAST_REWARD, CheckedCoagent, sender_of
from coagent_rllib.network.layout.wiring import Wiring
from coagent_rllib.network.rules import Function
from coagent_rllib.network.signal import Signal

_LISTED = 6


def count_parameters(model: nn.Module) -> int:
    return sum(parameter.numel() for parameter in model.parameters())


def parameter_counts(wiring: Wiring, options: ModelOptions) -> dict[str, int]:
    """Counts each policy's parameters. Each model is built, since a user's module has no other way to tell."""
    with torch.random.fork_rng(devices=[]):
        return {name: count_parameters(build_model(name, shape, options)) for name, shape in wiring.blueprints.items()}


def describe(wiring: Wiring, parameters: Mapping[str, int]) -> dict[str, Any]:
    sampled = obstacles(wiring)
    coagents = [
        {
            "name": name,
            "inputs": {source: source_text(wiring, source) for source in node.coagent.inputs},
            "output": space_text(node.shown.space),
            "units": node.units,
            "execute": rule_text(node.coagent),
            "flag": signal_text(wiring.flags.get(name)),
            "mask": signal_text(wiring.masks.get(name)),
            "reward": signal_text(node.coagent.reward),
            "idle": node.coagent.idle,
            "execution_cost": node.coagent.execution_cost,
            "latency": node.coagent.latency.to_data(),
            "concurrency": node.coagent.concurrency,
            "chunk": node.coagent.chunk,
            "max_age": node.coagent.max_age,
            "adds_to": node.coagent.adds_to,
            "timing": timing_text(node.coagent),
            "model": node.coagent.model.kind if node.coagent.learns else "function",
            "policy": node.policy or None,
            "parameters": parameters.get(node.policy, 0),
            "acts": name in wiring.actions.outputs,
            "hindsight": name not in sampled,
            "why_sampled": sampled.get(name),
        }
        for name, node in wiring.nodes.items()
    ]
    return {
        "observation_space": space_text(wiring.observation_space),
        "action_space": space_text(wiring.action_space),
        "substeps": wiring.network.substeps,
        "duration": signal_text(wiring.network.duration),
        "team_reward": wiring.network.to_dict().get("team_reward", "mean"),
        "parameters": sum(parameters.values()),
        "coagents": coagents,
    }


def signal_text(signal: Signal | Function | None) -> str | None:
    return None if signal is None else str(signal)


def source_text(wiring: Wiring, source: str) -> str:
    if source == "obs":
        return space_text(wiring.observation_space)
    if source == LAST_REWARD:
        return "Box(1)"
    if source in wiring.network.views:
        return space_text(wiring.network.views[source].space_within(wiring.observation_space))
    node = wiring.nodes[sender_of(source)]
    space = (node.forms.ahead if source.endswith(AHEAD) else node.shown).space
    return (f"{node.units:,} × " if node.coagent.units is not None else "") + (
        "steps" if source.endswith(AGE) else space_text(space)
    )


def space_text(space: Space) -> str:
    """Describes a space briefly, where Gymnasium's own text lists every bound."""
    parts: list[Any] = []
    if isinstance(space, spaces.Discrete):
        parts = [space.n, *([f"start={space.start}"] if space.start else [])]
    elif isinstance(space, spaces.MultiDiscrete):
        parts = np.ravel(space.nvec).tolist()
    elif isinstance(space, spaces.Box | spaces.MultiBinary):
        parts = ["×".join(map(str, space.shape))]
    elif isinstance(space, spaces.Dict):
        parts = [f"{key}: {space_text(part)}" for key, part in space.spaces.items()]
    elif isinstance(space, spaces.Tuple):
        parts = [space_text(part) for part in space.spaces]
    return f"{type(space).__name__}({', '.join(map(str, parts[:_LISTED]))}{', …' * (len(parts) > _LISTED)})"


def timing_text(coagent: CheckedCoagent) -> str | None:
    """Says in words what comes between a coagent's start and the value that shows."""
    parts = []
    if coagent.latency:
        at_once = f", {coagent.concurrency:,} at once" if coagent.concurrency > 1 else ""
        parts.append(f"{'simulated ' if coagent.simulated else ''}latency {coagent.latency}{at_once}")
    if coagent.chunk > 1:
        parts.append(f"chunks of {coagent.chunk:,}")
    if coagent.max_age is not None:
        parts.append(f"max age {coagent.max_age:,}")
    if coagent.adds_to:
        parts.append(f"adds up to {coagent.scale or DEFAULT_SCALE:g} to {coagent.adds_to}")
    return "; ".join(parts) or None


def rule_text(coagent: CheckedCoagent) -> str:
    rule = coagent.execute
    return f"first step, or {rule}" if coagent.execute_first and not rule.always else str(rule)
