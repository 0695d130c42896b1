"""The arms of a comparison: an experiment, the baselines derived from it, and other experiments."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from coagent_rllib.engine.vector_envs import ASYNC, COUNT_KEY, MODE_KEY
from coagent_rllib.errors import CoagentError, brief, located, suggest, warn
from coagent_rllib.experiment.catalogue import locate, tuned_configs
from coagent_rllib.experiment.experiment import Experiment
from coagent_rllib.experiment.trainers import BASELINES, plan
from coagent_rllib.network.actions import action_coagents
from coagent_rllib.network.coagent import LAST_REWARD

DERIVED = ("ippo", "mappo", "flat")  # unless the user names others
_KNOWN = (*BASELINES, "flat", "repeat")
_REPEATS = (2, 4, 8, 16)
REPEAT = "repeat"  # as a key among an arm's changes, and as the baseline
_OF_THE_TASK = ("gamma", "clip_rewards")


@dataclass(frozen=True)
class Arm:
    source: Experiment
    baseline: str | None = None

    def experiment(self, changes: Mapping[str, Any]) -> Experiment:
        """Makes the arm's experiment, with those values at dotted keys of the source."""
        source = self.source.with_values({**{k: v for k, v in changes.items() if k != REPEAT}, "search": None})
        if self.baseline is None:
            return source
        from coagent_rllib.rllib.drivers.baseline_settings import BY_POLICY, SERVED  # importing Ray takes seconds

        settings, flat = plan(source).settings, self.baseline in ("flat", REPEAT)
        # The learning rates of the other algorithms mean something else than PPO's.
        keeps = source.algorithm == "ppo" or (flat and source.algorithm == "pg")
        served = _OF_THE_TASK if not keeps else settings.keys() - BY_POLICY if flat else SERVED
        config = {key: value for key, value in settings.items() if key in served}
        if source.copies.mode == ASYNC or settings.get(COUNT_KEY) == 1:  # the env may need it
            config |= {key: settings[key] for key in (MODE_KEY, COUNT_KEY) if key in settings}
        usual = plan(source.with_values({"config": {}})).settings
        if lost := [key for key, value in settings.items() if key not in config and value != usual.get(key)]:
            warn(f"the baseline {self.baseline} does not get these settings of {source.name}: {', '.join(lost)}.")
        if flat:
            algorithm = source.algorithm if keeps else "ppo"
            network = _flat(source)
            if self.baseline == REPEAT:
                network = _repeating(network, changes.get(REPEAT, self.repeats()[0]))
            return source.with_values({"network": network, "algorithm": algorithm, "config": config})
        return source.with_values({"algorithm": self.baseline, "config": config})

    def repeats(self) -> tuple[int, ...]:
        """Lists for how many env steps `repeat` may keep an action. With a budget, only numbers that stay within it."""
        wiring = self.source.wiring
        budgets = [budget for name, budget in wiring.budgets.items() if name in wiring.actions.outputs]
        if not budgets:
            return _REPEATS
        fewest = math.ceil(round(1 / (max(budgets) * wiring.network.substeps), 6))
        return fewest, 2 * fewest


def arms_of(experiment: Experiment, baselines: Sequence[str]) -> dict[str, Arm]:
    """Returns the arms by name, the experiment first."""
    arms = {experiment.name: Arm(experiment)}
    for given in baselines:
        name, arm = given.lower(), Arm(experiment, given.lower())
        if name not in _KNOWN or (
            name == REPEAT and Path(given).exists()
        ):  # an experiment may have had that name first
            other = _other(given, experiment)
            name, arm = other.name, Arm(other)
        if name.casefold() in {taken.casefold() for taken in arms}:
            raise CoagentError(f"--baselines: two arms are named {name!r}. Drop one, or rename its file.")
        arms[name] = arm
    return arms


def _other(given: str, experiment: Experiment) -> Experiment:
    try:
        locate(given)
    except CoagentError:
        hint = suggest(given, [*_KNOWN, *tuned_configs()])
        raise CoagentError(f"--baselines: {brief(given)} is no baseline or experiment. {hint}") from None
    other = Experiment.load(given)
    if other.env != experiment.env:
        with other.document.blamed(), located("env"):
            raise CoagentError(f"its env is {other.env!r}, so its returns do not compare with {experiment.env!r}'s.")
    return other


def _flat(experiment: Experiment) -> dict[str, Any]:
    """Describes one policy that sees the whole observation, with the acting coagent's model if that sees it too."""
    wiring, network = experiment.wiring, experiment.network
    acting = list(action_coagents(network.action))
    first = network.coagents[acting[0]]
    if wiring.delayed or wiring.fixed:
        warn("the flat baselines read the whole observation at once, with no latency and none of the functions.")
    model = first.model.to_data() if "obs" in first.inputs else "mlp"
    if wiring.recurrent:  # it gets a memory too: the same one, or the one that use_lstm gives it
        own = next((node for node in wiring.recurrent if node.name == acting[0]), wiring.recurrent[0]).coagent.model
        by_setting = any(network.coagents[node.name].model.kind == "mlp" for node in wiring.recurrent)
        model = "mlp" if by_setting else own.to_data()
        if isinstance(model, dict) and own is not wiring.nodes[acting[0]].coagent.model:
            model.pop("prior", None)  # which is of another output
    if isinstance(model, dict):
        model.pop("heads", None)  # they are chosen by inputs that it no longer has
    table = first.model.logits is not None and model != "mlp" and not wiring.recurrent
    paid = any(LAST_REWARD in coagent.inputs for coagent in network.coagents.values())
    policy = {"inputs": ["obs", *[LAST_REWARD] * paid], "model": "tabular" if table else model}
    data: dict[str, Any] = {"coagents": {"policy": policy}, "action": "policy", "action_mask": network.action_mask}
    data |= {key: value for key, value in network.to_dict().items() if key in ("duration", "team_reward") and value}
    signalled = any(name in wiring.flags or network.coagents[name].mask for name in acting)
    for name in (name for name in acting if network.coagents[name].reward):
        warn(f"the flat baselines learn from the team's reward, and not from that of {name!r}.")
        break
    # No one output is both discrete and real, or has several flags or masks.
    if signalled or len({bool(output.sizes) for output in wiring.actions.outputs.values()}) > 1:
        described = network.to_dict()["coagents"]
        kept = {name: ("output", "units", "idle", "mask", *["execute"] * (name in wiring.flags)) for name in acting}
        parts = {name: {key: described[name].get(key) for key in kept[name]} for name in acting}
        data |= {"coagents": {name: policy | part for name, part in parts.items()}, "action": network.action}
    return data


def _repeating(flat: dict[str, Any], steps: int) -> dict[str, Any]:
    if flat["action_mask"] or any(own.get("execute") or own.get("mask") for own in flat["coagents"].values()):
        raise CoagentError("--baselines: repeat cannot hold an action where the env has flags or masks. Use flat.")
    return {**flat, "coagents": {name: own | {"execute": {"every": steps}} for name, own in flat["coagents"].items()}}
