"""The arms of a comparison: an experiment, the baselines derived from it, and other experiments."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from coagent_rllib.errors import CoagentError, brief, located, suggest, warn
from coagent_rllib.experiment.files.catalogue import locate, tuned_configs
from coagent_rllib.experiment.files.experiment import BASELINES, Experiment
from coagent_rllib.experiment.runs.trainers import plan
from coagent_rllib.experiment.studies.fixed_baselines import FixedArm, read_script
from coagent_rllib.learning.preset.keys import AUTO
from coagent_rllib.network.coagent import LAST_REWARD, PREV
from coagent_rllib.network.layout.actions import action_coagents
from coagent_rllib.simulators.vector_envs import ASYNC, COUNT_KEY, MODE_KEY

DERIVED = ("ippo", "mappo", "flat")  # unless the user names others
REPEAT = "repeat"  # as a key among an arm's changes, and as the baseline
_LATE, _RANDOM = "flat-latency", "random"
_FLAT = ("flat", REPEAT, _LATE)
_KNOWN = (*BASELINES, *_FLAT, _RANDOM)
_FIRST_NAMES = ("ippo", "ippo-async", "mappo", "flat")  # a user's experiment may have had any other name before we did
_REPEATS = (2, 4, 8, 16)
_SCRIPT = re.compile(r"[^:]+:[\w.]+")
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
        from coagent_rllib.rllib.baselines.settings import BY_POLICY, SERVED  # importing Ray takes seconds

        flat = self.baseline in _FLAT
        # The preset's choices suit one network and need our learner. So flat gets its own, and stock PPO none.
        if flat and source.config.get("preset") == AUTO:
            settings = dict(source.config)
        else:
            settings = plan(source.as_hand_tuned()).settings
        # The learning rates of the other algorithms mean something else than PPO's.
        keeps = source.algorithm == "ppo" or (flat and source.algorithm == "pg")
        served = _OF_THE_TASK if not keeps else settings.keys() - BY_POLICY if flat else SERVED
        config = {key: value for key, value in settings.items() if key in served}
        if source.copies.mode == ASYNC or settings.get(COUNT_KEY) == 1:  # the env may need it
            config |= {key: settings[key] for key in (MODE_KEY, COUNT_KEY) if key in settings}
        usual = plan(source.with_values({"config": {}}).with_classic_preset()).settings
        if lost := [key for key, value in settings.items() if key not in config and value != usual.get(key)]:
            warn(f"the baseline {self.baseline} does not get these settings of {source.name}: {', '.join(lost)}.")
        if flat:
            algorithm = source.algorithm if keeps else "ppo"
            network = _late(source) if self.baseline == _LATE else _flat(source)
            if self.baseline != _LATE and (source.wiring.delayed or source.wiring.fixed):
                warn(
                    "flat and repeat read the whole observation at once, with no latency and none of the functions."
                    + (f" The baseline {_LATE} has the latency." if source.wiring.delayed else "")
                )
            if self.baseline == REPEAT:
                network = _repeating(network, changes.get(REPEAT, self.repeats()[0]))
            return source.with_values({"network": network, "algorithm": algorithm, "config": config})
        return source.with_values({"algorithm": self.baseline, "config": config})

    def what_trains(self, changes: Mapping[str, Any]) -> dict[str, Any]:
        """Describes a baseline's experiment without the settings that it takes, but has no use for."""
        experiment = self.experiment(changes)
        network = experiment.wiring.network.to_dict()
        config = dict(experiment.config)
        if self.baseline in BASELINES:
            from coagent_rllib.rllib.baselines.settings import without_unused

            network, config = without_unused(network, config, experiment.wiring, self.baseline)
        config.pop("credit", None)  # a flat policy has no hidden output
        return experiment.to_data(config) | {"network": network}

    def repeats(self) -> tuple[int, ...]:
        """Lists for how many env steps `repeat` may keep an action. With a budget, only numbers that stay within it."""
        wiring = self.source.wiring
        budgets = [budget for name, budget in wiring.budgets.items() if name in wiring.actions.outputs]
        if not budgets:
            return _REPEATS
        fewest = math.ceil(round(1 / (max(budgets) * wiring.network.substeps), 6))
        return fewest, 2 * fewest


def arms_of(experiment: Experiment, baselines: Sequence[str]) -> dict[str, Arm | FixedArm]:
    """Returns the arms by name, the experiment first."""
    arms: dict[str, Arm | FixedArm] = {experiment.name: Arm(experiment)}
    for given in baselines:
        name, arm = _arm(given, experiment)
        if name.casefold() in {taken.casefold() for taken in arms}:
            raise CoagentError(f"--baselines: two arms are named {name!r}. Drop one, or rename its file.")
        arms[name] = arm
    return arms


def _arm(given: str, experiment: Experiment) -> tuple[str, Arm | FixedArm]:
    name = given.lower()
    if name in _FIRST_NAMES or not _is_experiment(given):
        if name == _RANDOM:
            return name, FixedArm(_acting_alone(experiment))
        if name in _KNOWN:
            return name, Arm(experiment, name)
        if _SCRIPT.fullmatch(given):
            return given, FixedArm(_acting_alone(experiment), read_script(given, experiment))
    other = _other(given, experiment)
    return other.name, Arm(other)


def _is_experiment(given: str) -> bool:
    try:
        locate(given)
    except CoagentError:
        return False
    return True


def _other(given: str, experiment: Experiment) -> Experiment:
    if not _is_experiment(given):
        hint = suggest(given, [*_KNOWN, *tuned_configs()])
        raise CoagentError(f"--baselines: {brief(given)} is no baseline, experiment or module:function. {hint}")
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
    for name in (name for name in acting if network.coagents[name].reward):
        warn(f"the flat baselines learn from the team's reward, and not from that of {name!r}.")
        break
    return _acting_with(policy, experiment)


def _acting_with(policy: dict[str, Any], experiment: Experiment) -> dict[str, Any]:
    """Describes a network in which such a coagent gives the whole action, or one gives each part that it cannot."""
    wiring, network = experiment.wiring, experiment.network
    acting = list(action_coagents(network.action))
    data: dict[str, Any] = {"coagents": {"policy": policy}, "action": "policy", "action_mask": network.action_mask}
    data |= {key: value for key, value in network.to_dict().items() if key in ("duration", "team_reward") and value}
    signalled = any(name in wiring.flags or network.coagents[name].mask for name in acting)
    # No one output is both discrete and real, or has several flags or masks.
    if signalled or len({bool(output.sizes) for output in wiring.actions.outputs.values()}) > 1:
        described = network.to_dict()["coagents"]
        kept = {
            name: ("output", "units", "idle", "mask", *(["execute"] if name in wiring.flags else [])) for name in acting
        }
        parts = {name: {key: described[name].get(key) for key in kept[name]} for name in acting}
        data |= {"coagents": {name: policy | part for name, part in parts.items()}, "action": network.action}
    return data


def _acting_alone(experiment: Experiment) -> Experiment:
    """Makes the experiment with a network that reads nothing, and keeps only who acts and what is legal."""
    network = _acting_with({"inputs": [], "model": "linear"}, experiment)
    config = experiment.copies.to_data()
    return experiment.with_values({"network": network, "algorithm": "ppo", "config": config, "search": None})


def _late(experiment: Experiment) -> dict[str, Any]:
    """Describes a flat policy that takes as long as the network's slowest coagent, and reads its own last action."""
    delayed = [node.coagent for node in experiment.wiring.delayed.values()]
    if not delayed:
        raise CoagentError(f"--baselines: no coagent of {experiment.name} has a latency for {_LATE} to take. Use flat.")
    flat = _flat(experiment)
    if flat["action_mask"] or any(own.get("mask") for own in flat["coagents"].values()):
        raise CoagentError(f"--baselines: {_LATE} cannot keep a late action legal where the env has masks. Use flat.")
    slowest = max(delayed, key=lambda coagent: (coagent.latency.high, coagent.latency.low))
    timing = {"latency": slowest.latency.to_data(), "concurrency": slowest.concurrency}
    coagents = {
        name: own | timing | {"inputs": [*own["inputs"], name + PREV]} for name, own in flat["coagents"].items()
    }
    return flat | {"coagents": coagents, "substeps": experiment.network.substeps}


def _repeating(flat: dict[str, Any], steps: int) -> dict[str, Any]:
    if flat["action_mask"] or any(own.get("execute") or own.get("mask") for own in flat["coagents"].values()):
        raise CoagentError("--baselines: repeat cannot hold an action where the env has flags or masks. Use flat.")
    return {**flat, "coagents": {name: own | {"execute": {"every": steps}} for name, own in flat["coagents"].items()}}
