"""Refuses what stock PPO cannot do with a network, when the algorithm is built."""

from typing import Any

import numpy as np
from gymnasium import Space, spaces
from ray.rllib.algorithms.ppo import PPOConfig
from ray.rllib.core.distribution.torch import torch_distribution

from coagent_rllib.errors import CoagentError, brief, warn
from coagent_rllib.network.layout.node import Node
from coagent_rllib.network.lstm import plain_coagents
from coagent_rllib.network.network import Network
from coagent_rllib.parsing import values
from coagent_rllib.parsing.spaces import leaves
from coagent_rllib.pettingzoo.game import Game
from coagent_rllib.rllib.turns.env import CoagentEnv
from coagent_rllib.rllib.turns.stock.seats import game_of

_KNOWN_LOGITS = (
    torch_distribution.TorchCategorical,
    torch_distribution.TorchMultiCategorical,
    torch_distribution.TorchDiagGaussian,
)


def is_stock(config: Any) -> bool:
    """Says whether a config has neither CoagentLearner nor the modules of `module_spec`."""
    if hasattr(config, "network") or hasattr(config._learner_class, "policy"):
        return False
    return "wiring" not in (getattr(config._rl_module_spec, "model_config", None) or {})


def refusal(reason: str, way_out: str = "") -> CoagentError:
    advice = f"{way_out}, or use" if way_out else "Use"
    return CoagentError(f"stock PPO with ExecutionMaskCallback {reason}. {advice} CoagentPPOConfig.")


def check_config(config: Any) -> None:
    if not isinstance(config, PPOConfig):
        raise refusal(f"needs a PPOConfig, but this is a {type(config).__name__}", "Train with PPO")
    if not config.enable_env_runner_and_connector_v2:
        raise refusal("needs RLlib's new API stack", "Remove api_stack()")
    if not config.is_multi_agent:
        raise refusal("needs a policy for each coagent", "Add multi_agent() with policy_mapping(network)")
    if hasattr(config.env_runner_cls, "collect"):
        raise refusal("runs on RLlib's own runner", "Remove TurnsRunner, or add module_spec() and CoagentLearner")
    if config.num_learners > 1:
        raise refusal(
            f"cannot have {config.num_learners} learners: they would hang where one's minibatch lacks a coagent",
            "Set num_learners to 0 or 1",
        )
    for key, default in (("credit", "sampled"), ("max_kl", None)):
        if config.learner_config_dict.get(key, default) != default:
            raise refusal(f"has no {key}, which needs all coagents' models at once", f"Remove {key}")
    values.flag(config.learner_config_dict.get("discount_weighting", False), "discount_weighting")
    for name, overrides in config.algorithm_config_overrides_per_module.items():
        for key in overrides.keys() & {"gamma", "lambda_"}:
            raise refusal(f"has one {key} for all modules, but {name!r} overrides it", "Set it for all")


def checked_game(env: Any, config: Any) -> Game:
    """Returns the network's PettingZoo env inside one of a runner's envs, if stock PPO can train it."""
    if (game := game_of(env)) is None:
        raise refusal(
            f"needs a network's turns, but the env is a {type(env).__name__}",
            "Give it a CoagentEnv or RLlib's PettingZooEnv around aec_env",
        )
    wiring = game.wiring
    for name in wiring.budgets:
        raise refusal(f"sets no price, so it cannot keep the execution_budget of {name!r}", "Give it an execution_cost")
    for node in wiring.recurrent:
        raise refusal(f"cannot run the recurrent model of {node.name!r}", "Remove that model and set use_lstm")
    for node in wiring.learners.values():
        if isinstance(env, CoagentEnv):
            _check_whole_coagent(node)
        else:
            _check_units(node, game.members[node.name], config)
    return game


def _check_whole_coagent(node: Node) -> None:
    if node.output.mixed:
        raise refusal(
            f"cannot draw the output of {node.name!r} in a CoagentEnv, since it is both discrete and continuous",
            "Put RLlib's PettingZooEnv around aec_env",
        )


def _check_units(node: Node, agents: list[str], config: Any) -> None:
    if not all(_rllib_serves(leaf) for _, leaf in leaves(node.output.space)):
        raise refusal(
            f"cannot draw the output of {node.name!r} in aec_env, since RLlib's modules do not serve "
            f"{brief(node.output.space)}",
            "Give it a CoagentEnv",
        )
    if node.coagent.units is not None and not set(agents) <= set(config.policies):
        raise refusal(
            f"needs a policy for each unit of {node.name!r}, since aec_env makes them the agents {brief(agents)}",
            "Name those among the policies and map each to its own, or give it a CoagentEnv",
        )


def _rllib_serves(space: Space) -> bool:
    if isinstance(space, spaces.Discrete | spaces.MultiDiscrete):
        return len(space.shape or ()) <= 1 and not np.any(space.start)
    return isinstance(space, spaces.Box) and len(space.shape) == 1


def check_distribution(name: str, module: Any) -> None:
    """Refuses logits in an order that only their module knows, where a part of them must be masked."""
    for kind in (module.get_train_action_dist_cls(), module.get_exploration_action_dist_cls()):
        if not issubclass(kind, _KNOWN_LOGITS):
            raise refusal(
                f"cannot mask a part of the logits of {name!r}, whose distribution is a {kind.__name__}",
                "Derive it from RLlib's categorical or Gaussian one",
            )


def warn_of_models(network: Network) -> None:
    plain = plain_coagents(network)
    if named := [name for name, coagent in network.coagents.items() if coagent.learns and name not in plain]:
        warn(
            f"stock PPO builds its own modules, so the model of {brief(named)} has no effect. Shape them with "
            "config.rl_module(), or use CoagentPPOConfig."
        )
