"""Ready-made networks. Each is only a description: none has a learning rule of its own."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import wraps
from types import MappingProxyType
from typing import Any

from coagent_rllib.errors import CoagentError, brief, located, suggest, warn
from coagent_rllib.network.coagent import AGE, AHEAD, ALIKE, DEFAULT_SCALE, LAST_REWARD, OMIT, Coagent, sender_of
from coagent_rllib.network.model import Model
from coagent_rllib.network.network import Network, read_team_reward
from coagent_rllib.network.rules import Every, Flag, When
from coagent_rllib.network.signal import ACTS, AGENT_REWARD
from coagent_rllib.parsing import limits, values
from coagent_rllib.parsing.names import names_for

__all__ = [
    "factored_actions",
    "flat",
    "hierarchical_option_critic",
    "learned_hold",
    "multi_rate",
    "option_critic",
    "recurrent_memory",
    "residual",
    "stochastic_mlp",
    "team",
]


def _for_any_env(build: Callable[..., Network]) -> Callable[..., Network]:
    """Adds the keywords `duration` and `team_reward`, which describe the env and so suit every architecture."""
    own = inspect.signature(build)
    keys = [key for key in ("duration", "team_reward") if key not in own.parameters]

    @wraps(build)
    def extended(*arguments: Any, **settings: Any) -> Network:
        given = {key: value for key in keys if (value := settings.pop(key, None)) is not None}
        network = build(*arguments, **settings)
        if given.keys() & (data := network.to_dict() if given else {}):
            raise CoagentError("reward and team_reward both say what the team earns. Keep one.", ("team_reward",))
        return Network.from_dict(data | given) if given else network

    added = [inspect.Parameter(key, inspect.Parameter.KEYWORD_ONLY, default=None) for key in keys]
    extended.__signature__ = own.replace(parameters=[*own.parameters.values(), *added])  # type: ignore[attr-defined]
    return extended


@_for_any_env
def flat(model: Any = "mlp") -> Network:
    """Builds one coagent, `act`, that reads the observation and gives the whole action: an ordinary policy."""
    return Network({"act": Coagent(["obs"], model=model)}, "act")


@_for_any_env
def option_critic(
    options: int = 4,
    *,
    execution_cost: float = 0.0,
    model: Any = "mlp",
    heads: bool = False,
    execution_budget: float | None = None,
) -> Network:
    """Builds option-critic (Bacon et al. 2017). The cost and the budget are those of choosing a new option.

    With `heads`, each option has its own last layer in its policy and its termination.
    """
    levels = {"": values.whole(options, "options", 1, limits.FEATURES)}
    return _options(levels, execution_cost, model, heads, execution_budget)


@_for_any_env
def hierarchical_option_critic(
    options: Sequence[int] = (2, 2), *, execution_cost: float = 0.0, model: Any = "mlp", heads: bool = False
) -> Network:
    """Builds options within options (Riemer et al. 2018). `options` has the number at each level, from the top."""
    levels = {str(level): n for level, n in enumerate(_sizes(options, "options"), 1)}
    return _options(levels, execution_cost, model, heads, None)


@_for_any_env
def learned_hold(
    execution_budget: float | None = None,
    execution_cost: float = 0,
    period: float | None = None,
    model: Any = "mlp",
    gate_model: Any = MappingProxyType({"hidden": (32, 32)}),
) -> Network:
    """Builds a gate that learns when to choose anew. It starts at once in `period` steps: the budget's, or 2."""
    if period is not None:
        rate = 1 / values.number(period, "period", 1, limits.PERIOD)
    else:
        rate = 0.5 if execution_budget is None else values.number(execution_budget, "execution_budget", 1e-6, 1)
    with located("gate_model", label="gate_model"):
        gate = Model.read(gate_model)
        if gate.kind == "custom" or gate.prior is not None or gate.logits is not None:
            if period is not None:
                raise CoagentError("it says itself how the gate starts, so period has no use. Remove one.")
        else:
            rate = min(rate, 0.99)  # a gate that never holds could not learn to
            gate = replace(gate, prior=(1 - rate, rate))
    act = Coagent(["obs"], execute=When("gate"), execute_first=True, model=model)
    act = replace(act, execution_cost=execution_cost, execution_budget=execution_budget)
    return Network({"gate": Coagent(["obs", "act@prev"], 2, model=gate), "act": act}, "act")


@_for_any_env
def multi_rate(periods: Sequence[int] = (8,), *, goals: int = 4, model: Any = "mlp") -> Network:
    """Builds a manager for each period, slowest first. Each passes one of `goals` values down to the next."""
    goals = values.whole(goals, "goals", 1, limits.FEATURES)
    coagents: dict[str, Coagent] = {}
    above: list[str] = []
    for level, period in enumerate(sorted(_sizes(periods, "periods"), reverse=True), 1):
        coagents[f"manager{level}"] = Coagent(["obs", *above], goals, Every(period), model=model)
        above = [f"manager{level}"]
    return Network({**coagents, "act": Coagent(["obs", *above], model=model)}, "act")


@_for_any_env
def recurrent_memory(states: int = 2, *, model: Any = "mlp") -> Network:
    """Builds a memory of `states` values, and a gate that learns when to overwrite it."""
    states = values.whole(states, "states", 1, limits.FEATURES)
    return Network(
        {
            "write": Coagent(["obs", "memory@prev"], 2, model=model),
            "memory": Coagent(["obs", "memory@prev"], states, When("write"), initial=0, model=model),
            "act": Coagent(["obs", "memory"], model=model),
        },
        "act",
    )


@_for_any_env
def factored_actions(dimensions: int, *, execute: Any = 1.0, model: Any = "mlp") -> Network:
    """Builds one coagent for each dimension of the action."""
    names = [f"act{index}" for index in range(values.whole(dimensions, "dimensions", 1, limits.COAGENTS))]
    return Network({name: Coagent(["obs"], execute=execute, model=model) for name in names}, names)


@_for_any_env
def stochastic_mlp(layers: Sequence[int] = (32,), execute: Any = 1.0) -> Network:
    """Builds layers of linear Bernoulli neurons. Each is a coagent, and no gradient passes between them."""
    coagents: dict[str, Coagent] = {}
    below = "obs"
    for depth, units in enumerate(_sizes(layers, "layers"), 1):
        coagents[f"layer{depth}"] = Coagent([below], 2, execute, model="linear", units=units)
        below = f"layer{depth}"
    return Network({**coagents, "act": Coagent([below], model="linear")}, "act")


@_for_any_env
def residual(
    base: str | Callable[..., Any],
    chunk: int = 1,
    latency: Any = 0,
    batched: bool = False,
    scale: float = DEFAULT_SCALE,
    inputs: Sequence[str] = ("obs",),
    base_inputs: Sequence[str] = ("obs",),
    model: Any = "mlp",
    *,
    max_age: int | None = None,
    initial: Any = "uniform",
) -> Network:
    """Builds a slow function, `base`, and a fast learner, `act`, that corrects it.

    An input that names neither of them, nor `obs`, is a key of a Dict observation. `max_age` and `initial` are the
    base's.
    """
    own = [values.text(source, "inputs") for source in values.items(inputs, "inputs")]
    theirs = [values.text(source, "base_inputs") for source in values.items(base_inputs, "base_inputs")]
    keys = [source for source in own + theirs if sender_of(source) not in ("obs", "base", "act", LAST_REWARD)]
    slow = Coagent(
        theirs, function=base, batched=batched, chunk=chunk, latency=latency, max_age=max_age, initial=initial
    )
    fast = Coagent(list(dict.fromkeys([*own, "base" + AGE, "base" + AHEAD])), model=model, adds_to="base", scale=scale)
    return Network({"base": slow, "act": fast}, "act", {key: {"key": key} for key in keys})


@_for_any_env
def team(
    agents: Sequence[Any],
    masks: Any = False,
    shared: bool | str = False,
    model: Any = "mlp",
    *,
    duration: Any = None,
    reward: Any = "mean",
    acts: str = ACTS,
    ids: bool = False,
) -> Network:
    """Builds a coagent for each agent of a joint env. It sees what that agent does, and executes when it acts.

    `masks` is true, or lists the agents whose actions are masked. docs/reference.md explains the other arguments.
    """
    keys = [values.key_text(agent, "agents") for agent in values.items(agents, "agents")]
    if not keys or len(set(keys)) < len(keys):
        raise CoagentError(f"agents must list each of the env's agents once, but is {brief(agents)}.", ("agents",))
    if isinstance(masks, list | tuple):
        masked = {values.key_text(agent, "masks") for agent in masks}
    else:
        masked = set(keys * values.flag(masks, "masks"))
    reward = read_team_reward(reward, "reward", ("mean", "sum", "own"))
    for what, listed in (("masks", masked), ("reward", () if isinstance(reward, str) else reward)):
        for key in set(listed) - set(keys):
            raise CoagentError(f"{what} names no agent: {brief(key)}. {suggest(key, keys)}", (what,))
    names = names_for(keys)
    acts = values.text(acts, "acts")
    ids = values.flag(ids, "ids")
    policy = _shared(shared)
    if ids and policy is None:
        warn("ids has no effect: each agent has a policy of its own. Set shared too, or remove it.")
    views: dict[str, Any] = {f"{name} sees": {"key": key} for key, name in names.items()}
    own_ids = {name: f"{name} id" for name in names.values() if ids and policy}
    views |= {view: {"value": number, "space": len(keys)} for number, view in enumerate(own_ids.values())}
    coagents = {
        name: Coagent(
            [f"{name} sees", *([own_ids[name]] if own_ids else [])],
            execute=Flag({"info": [key, acts]}),
            mask={"info": [key, "action_mask"]} if key in masked else None,
            model=model,
            policy=policy,
            reward={"info": [key, AGENT_REWARD]} if reward == "own" else None,
            idle=None if acts == ACTS else OMIT,  # a joint env withholds an action only by its own flag
        )
        for key, name in names.items()
    }
    return Network(coagents, names, views, duration=duration, team_reward="mean" if reward == "own" else reward)


def _shared(given: Any) -> str | None:
    if isinstance(given, str) and given.lower() == "alike":
        return ALIKE
    try:
        return "team" if values.flag(given, "shared") else None
    except CoagentError:
        raise CoagentError(f"shared must be true or false, or 'alike', but is {brief(given)}.", ("shared",)) from None


def _sizes(given: Any, key: str) -> list[int]:
    sizes = [values.whole(size, key, 1) for size in values.items(given, key)]
    if not sizes:
        raise CoagentError(f"{key} is empty. List at least one number.", (key,))
    limits.require_within(len(sizes), limits.LAYERS, f"entries in {key}", "Use fewer.")
    return sizes


def _options(levels: dict[str, int], cost: float, model: Any, heads: bool, budget: float | None) -> Network:
    """Builds levels of options. Terminations run from the lowest level up, and then choices from the top down."""
    cost = values.number(cost, "execution_cost")
    heads = values.flag(heads, "heads")
    tags = list(levels)

    def headed(options: Sequence[str]) -> Any:
        if not heads:
            return model
        with located("model"):
            own = Model.read(model)
        if own.kind == "custom":
            raise CoagentError("heads needs an mlp or a linear model. Give your own module its heads.", ("heads",))
        return own if own.kind == "tabular" else replace(own, heads=tuple(options))  # a table's rows differ anyway

    chosen = [f"option{tag}" for tag in tags]
    coagents = {}
    for depth in reversed(range(len(tags))):
        rule = When(f"terminate{tags[depth + 1]}") if depth + 1 < len(tags) else 1.0
        inputs = ["obs", *(f"{name}@prev" for name in chosen[: depth + 1])]
        coagents[f"terminate{tags[depth]}"] = Coagent(inputs, 2, rule, model=headed(inputs[1:]))
    for depth, tag in enumerate(tags):
        coagents[chosen[depth]] = Coagent(
            ["obs", *chosen[:depth]],
            levels[tag],
            When(f"terminate{tag}"),
            execute_first=True,
            model=headed(chosen[:depth]),
            execution_cost=cost,
            execution_budget=budget,
        )
    return Network({**coagents, "act": Coagent(["obs", *chosen], model=headed(chosen))}, "act")


def resolve(description: Any) -> Network:
    """Makes a Network of one, of its mapping, or of `{architecture: NAME, ...}` with that function's arguments."""
    if isinstance(description, Network):
        return description
    if isinstance(description, str):
        description = {"architecture": description}
    if not (isinstance(description, Mapping) and "architecture" in description):
        values.mapping(description, "a network", ["architecture", *inspect.signature(Network).parameters])
        return Network.from_dict(description)
    name = values.choice(description["architecture"], "architecture", __all__)
    build: Callable[..., Network] = globals()[name]
    parameters = inspect.signature(build).parameters
    given = values.mapping(description, f"architecture {name!r}", ["architecture", *parameters])
    del given["architecture"]
    for key, parameter in parameters.items():
        if parameter.default is parameter.empty and key not in given:
            raise CoagentError(f"architecture {name!r} needs {key!r}.")
    return build(**given)
