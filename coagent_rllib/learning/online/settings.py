"""The settings of the online actor-critic, and what it refuses to train."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

from coagent_rllib.errors import CoagentError, brief, located, suggest
from coagent_rllib.network.layout.wiring import Wiring
from coagent_rllib.network.network import about
from coagent_rllib.parsing import limits, values


@dataclass(frozen=True)
class ActorCriticSettings:
    """Holds the settings. `lr` is one step size, or one for each policy. One left out suits the model's size."""

    gamma: float = 0.99
    lambda_: float = 0.8
    lr: float | Mapping[str, float] | None = None
    critic_lr: float | None = None
    discount_weighting: bool = True  # the theorem's γ^t

    def __post_init__(self) -> None:
        put = partial(object.__setattr__, self)
        put("gamma", values.number(self.gamma, "gamma", 0, 1))
        put("lambda_", values.number(self.lambda_, "lambda_", 0, 1))
        put("discount_weighting", values.flag(self.discount_weighting, "discount_weighting"))
        if self.critic_lr is not None:
            put("critic_lr", values.number(self.critic_lr, "critic_lr", 0))
        if isinstance(self.lr, Mapping):
            with located("lr", label="lr"):
                put("lr", {values.text(k, str(k)): values.number(lr, str(k), 0) for k, lr in self.lr.items()})
        elif self.lr is not None:
            put("lr", values.number(self.lr, "lr", 0))


def require_trainable(wiring: Wiring, rates: Mapping[str, object], trials: int) -> None:
    for name, node in wiring.nodes.items():
        if node.coagent.learns and (kind := node.coagent.model.kind) not in ("tabular", "linear"):
            with about(name):
                raise CoagentError(
                    f"actor_critic trains tabular and linear models, but this one is {kind}. "
                    f"{'Its traces cannot reach back through a state. ' * (node in wiring.recurrent)}"
                    "Set 'model: linear' or 'model: tabular', or train with ppo or pg.",
                    ("model",),
                )
        with about(name):
            if node.coagent.model.heads:
                raise CoagentError("actor_critic has no heads. Use a tabular model, or ppo or pg.", ("model", "heads"))
            if node.channel:
                raise CoagentError(
                    "actor_critic has one critic, of the team's reward. Remove reward, or use ppo or pg.", ("reward",)
                )
            if name in wiring.budgets:
                raise CoagentError(
                    "actor_critic sets no price. Use execution_cost, or ppo or pg.", ("execution_budget",)
                )
    for name in rates:
        if name not in wiring.blueprints:
            raise CoagentError(f"lr names no policy: {brief(name)}. {suggest(name, wiring.blueprints)}", ("lr", name))
    total = trials * sum(blueprint.parameter_bound() for blueprint in wiring.blueprints.values())
    limits.require_within(total, limits.PARAMETERS, "parameters over all trials", "Run fewer trials.")
