"""A library that discounts each agent's turns by `discount(gamma)` optimises the exact solver's J."""

import numpy as np
import pytest
from coagent_envs import Gridworld
from gymnasium.wrappers import TimeLimit
from scipy.special import softmax

from coagent_rllib import Network, exact_gradient
from coagent_rllib.network.layout.wiring import Wiring
from tests.networks import with_tables
from tests.pettingzoo.playing import both_forms, play

GAMMA, EPISODES = 0.8, 2000
OPTIONS = {
    "end": {"inputs": ["obs", "option@prev"], "output": 2},
    "option": {"inputs": ["obs"], "output": 3, "execute": {"when": "end"}, "execution_cost": 0.3},
    "act": {"inputs": ["obs", "option"], "execute": 0.5, "initial": 1},
}
SLOW = {
    "pair": {"inputs": ["obs"], "output": 2, "units": 2, "execute": {"every": 3, "offset": 1}, "initial": 0},
    "act": {"inputs": ["pair", "act@prev"], "execute": 0.3, "initial": {"probabilities": [0.8, 0, 0.2, 0]}},
}


def grid():
    return Gridworld(rows=2, columns=2)


def tabular(coagents, substeps):
    network = Network({name: {**c, "model": "tabular"} for name, c in coagents.items()}, "act", substeps=substeps)
    blueprints = Wiring(network, grid().observation_space, grid().action_space).blueprints
    rng = np.random.default_rng(0)
    return with_tables(network, {name: rng.normal(size=b.table_shape) for name, b in blueprints.items()})


def table_policy(env, rng):
    """Finds each agent's row of its table from its observation alone."""
    blueprints = env.wiring.blueprints
    bounds = {
        name: softmax(b.model.logits, axis=-1).reshape(-1, b.table_shape[-1]).cumsum(1)[:, :-1]
        for name, b in blueprints.items()
    }

    def policy(agent, observation, info):
        name, row, columns = agent.partition("_")[0], 0, observation.tolist()
        for size in (size for segment in blueprints[name].segments for size in segment.sizes):
            width = 1 if size == 2 else size
            row = row * size + (columns[0] > 0 if size == 2 else columns[:width].index(max(columns[:width])))
            columns = columns[width:]
        return bounds[name][row].searchsorted(rng.random())

    return policy


@pytest.mark.slow
@both_forms
@pytest.mark.parametrize(("coagents", "substeps"), [(OPTIONS, 1), (SLOW, 2)], ids=["options", "substeps"])
def test_discounted_turns_give_the_exact_return(form, coagents, substeps):
    network = tabular(coagents, substeps)
    env = form(TimeLimit(grid(), 40), network)  # which leaves out less than 0.001
    policy = table_policy(env, np.random.default_rng(0))
    env.reset(seed=0)
    episodes = [np.array([turn.reward for turn in play(env, policy)["act"]]) for _ in range(EPISODES)]

    def errors(discount, truth):
        # A reward comes on the last turn of its env step, which scales every return by one constant.
        returns = [rewards @ discount ** np.arange(1, len(rewards) + 1) / GAMMA for rewards in episodes]
        return abs(np.mean(returns) - truth) / (np.std(returns) / np.sqrt(EPISODES))

    exact = exact_gradient(grid(), network, GAMMA).value
    without_holding = tabular({name: {**c, "execute": 1} for name, c in coagents.items()}, substeps)
    assert errors(env.discount(GAMMA), exact) < 3.5
    assert errors(env.discount(GAMMA) ** 2, exact) > 3.5
    assert errors(env.discount(GAMMA), exact_gradient(grid(), without_holding, GAMMA).value) > 3.5
