"""An experiment's settings, which count env steps, in the terms of stock PPO, which counts turns."""

import math
from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

from coagent_rllib.errors import brief, warn
from coagent_rllib.learning.update.update import CRITIC
from coagent_rllib.network.layout.wiring import Wiring
from coagent_rllib.network.network import agent_names
from coagent_rllib.rllib.settings.checks import model_options
from coagent_rllib.rllib.settings.models import OF_USE_LSTM

_SAME = (
    *("clip_param", "use_kl_loss", "kl_coeff", "kl_target", "vf_loss_coeff", "vf_clip_param", "num_epochs"),
    *("grad_clip", "grad_clip_by", "shuffle_batch_per_epoch", "num_envs_per_env_runner", "num_env_runners", "seed"),
    *("batch_mode", "optimizer", "log_sys_usage", "log_level"),
)
_SCHEDULES = ("lr", "entropy_coeff", "optimism")
_OF_THE_CRITIC = ("vf_loss_coeff", "vf_clip_param")
_OF_THE_MODELS = ("fcnet_hiddens", "fcnet_activation", "max_seq_len", *OF_USE_LSTM)
BY_POLICY = ("policies_to_train", "algorithm_config_overrides_per_module")
SERVED = (
    *(*_SAME, *_SCHEDULES, *BY_POLICY),
    *("gamma", "lambda_", "train_batch_size_per_learner", "minibatch_size"),
    *("clip_rewards", "model_config", "normalize_observations", "critic_state"),
)


def modules_by_agent(wiring: Wiring) -> dict[str, str]:
    return {
        agent: node.policy if node.coagent.units is None else f"{node.policy}_{unit}"
        for name, node in wiring.learners.items()
        for unit, agent in enumerate(agent_names(name, node.coagent))
    }


class Pace(NamedTuple):
    """How many there are for each env step."""

    turns: float  # RLlib's env steps
    rows: float  # of the module that has the most. RLlib counts a minibatch in one module's rows, and an epoch by that.
    discounts: int  # that each agent applies; 1 too where it discounts by the env's time


def every_turn(wiring: Wiring, timed: bool = False) -> Pace:
    substeps = wiring.network.substeps
    agents = modules_by_agent(wiring)
    return Pace(substeps * len(agents), substeps * max(Counter(agents.values()).values()), 1 if timed else substeps)


def stock_settings(ours: Any, wiring: Wiring, pace: Pace) -> dict[str, Any]:
    """Converts all of `SERVED` but what the env, the modules and the connectors see to."""
    batch = math.ceil(ours.train_batch_size_per_learner * pace.turns)
    settings = _by_turns({key: getattr(ours, key) for key in (*_SAME, *_SCHEDULES)}, pace.turns)
    settings["clip_param"] = _first(settings["clip_param"])
    return {
        "learner_config_dict": {"optimism": settings.pop("optimism")},
        **settings,
        **_of_the_critic(ours),
        "gamma": ours.gamma ** (1 / pace.discounts),
        "lambda_": ours.lambda_ ** (1 / pace.discounts),
        "train_batch_size_per_learner": batch,
        "minibatch_size": ours.minibatch_size and min(batch, math.ceil(ours.minibatch_size * pace.rows)),
        "algorithm_config_overrides_per_module": _overrides(ours, wiring, pace.turns),
    }


def _first(value: Any) -> Any:
    return value[0][1] if isinstance(value, list) else value


def _by_turns(settings: Mapping[str, Any], turns: float) -> dict[str, Any]:
    schedules = {key: value for key, value in settings.items() if key in _SCHEDULES and isinstance(value, list)}
    return {
        **settings,
        **{key: [[math.ceil(steps * turns), value] for steps, value in s] for key, s in schedules.items()},
    }


def _of_the_critic(ours: Any) -> dict[str, Any]:
    given = ours.algorithm_config_overrides_per_module.get(CRITIC, {})
    return {key: value for key, value in given.items() if key in _OF_THE_CRITIC}


def _overrides(ours: Any, wiring: Wiring, turns: float) -> dict[str, dict[str, Any]]:
    modules = modules_by_agent(wiring)
    result: dict[str, dict[str, Any]] = {}
    for name, node in wiring.learners.items():
        own = _by_turns(ours.algorithm_config_overrides_per_module.get(node.policy, {}), turns)
        if "clip_param" in own:
            own["clip_param"] = _first(own["clip_param"])
        if ours.policies_to_train is not None and node.policy not in ours.policies_to_train:
            own["lr"] = 0.0  # and not RLlib's own list, which must not be empty
        if own:
            result |= {modules[agent]: own for agent in agent_names(name, node.coagent)}
    return result


def without_unused(
    network: dict[str, Any], config: dict[str, Any], wiring: Wiring, algorithm: str
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Takes from a network's mapping and a file's `config` what `warn_of_the_rest` says that stock PPO does not use."""
    recurrent = {node.name for node in wiring.recurrent}
    for name, coagent in network["coagents"].items():
        coagent.pop("execution_budget", None)
        if name not in recurrent:
            coagent.pop("model", None)
    models = config.get("model_config") or {}
    overrides = dict(config.get(BY_POLICY[1]) or {})
    overrides[CRITIC] = {key: value for key, value in overrides.get(CRITIC, {}).items() if key in _OF_THE_CRITIC}
    config = config | {"model_config": {key: models[key] for key in _OF_THE_MODELS if key in models}}
    config |= {BY_POLICY[1]: overrides, "critic_state": algorithm.startswith("mappo") and config.get("critic_state")}
    return network, config


def warn_of_the_rest(ours: Any, wiring: Wiring) -> None:
    """Warns of what `SERVED` lets through, and stock PPO cannot do."""
    options = model_options(ours)
    unlike = [
        policy
        for policy, model in ((policy, own.model) for policy, own in wiring.blueprints.items() if not own.state_size)
        if model.kind != "mlp"
        or model.hidden not in (None, options.hidden)
        or model.activation not in (None, options.activation)
    ]
    if unlike:
        warn(
            f"ippo and mappo do not use the model of {brief(unlike)}, but an MLP with the hidden layers "
            f"{list(options.hidden)}. Set its size in config.model_config."
        )
    if others := list({node.policy: None for node in wiring.recurrent if node.coagent.model.kind != "lstm"}):
        warn(f"ippo and mappo give {brief(others)} an LSTM, since RLlib's default modules have no other cell.")
    if any(
        isinstance(own.get("clip_param"), list)
        for own in (vars(ours), *ours.algorithm_config_overrides_per_module.values())
    ):
        warn("stock PPO takes no schedule for clip_param, so ippo and mappo keep its first value.")
    if ignored := [key for key, value in ours._model_config.items() if value and key not in _OF_THE_MODELS]:
        warn(f"ippo and mappo do not get {' or '.join(ignored)} of model_config, and run without.")
    if ignored := [k for k in ours.algorithm_config_overrides_per_module.get(CRITIC, {}) if k not in _OF_THE_CRITIC]:
        warn(f"ippo and mappo do not get the {' or '.join(ignored)} of {CRITIC}. Each critic has its policy's.")
    if budgeted := list(wiring.budgets):
        warn(f"stock PPO sets no price, so it does not keep to the execution_budget of {brief(budgeted)}.")
    sharers = Counter(modules_by_agent(wiring).values())
    fewer = [module for module, count in sharers.items() if count < max(sharers.values())]
    if fewer and ours.minibatch_size:
        warn(
            f"ippo and mappo train {brief(fewer)} for more than num_epochs, since RLlib repeats a policy's rows "
            "until it has as many as the policy that the most coagents share."
        )
