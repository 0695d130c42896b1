"""One plain gradient step of stock PPO, against the exact gradient."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.spaces import Discrete
from scipy.special import softmax

from coagent_rllib import Network, exact_gradient
from coagent_rllib.analysis.gradcheck import cosine_distance
from coagent_rllib.network.layout.wiring import Wiring
from coagent_rllib.rllib.turns.stock.turn_notes import TURN
from tests.rllib.turns.stock.configs import ENVS, ONE_STEP, Linear, learner_of, stock, weights, with_module

pytestmark = pytest.mark.filterwarnings("ignore:stock PPO builds its own modules")
EPISODES = 1200


class Patience(gym.Env):
    """Action 0 takes 1 now. Action 1 leads, in 3 units of time, to a state that pays 5 for action 0 and else 1."""

    observation_space, action_space, initial_state_distrib = Discrete(2), Discrete(2), np.array([1.0, 0.0])
    P = (
        ([(1.0, 0, 1.0, True)], [(1.0, 1, 0.0, False, {"took": 3.0})]),
        ([(1.0, 1, 5.0, True)], [(1.0, 1, 1.0, True)]),
    )

    def info_of(self, state):
        return {"took": 1.0}

    def reset(self, *, seed=None, options=None):
        self.state = 0
        return 0, self.info_of(0)

    def step(self, action):
        _, self.state, reward, ended, *info = self.P[self.state][action][0]
        return self.state, reward, ended, False, self.info_of(self.state) | dict(*info)


def table(*logits):
    return {"kind": "tabular", "logits": list(logits)}


ACT = {"inputs": ["obs"], "model": "tabular"}
FOLLOW = {"inputs": ["boss"], "model": table(2, -2, -2, 2)}  # it mostly does as it is told
BOSS = {**ACT, "output": 2}
# Each network with a γ under which a wrong discount misjudges the worth of waiting by far.
CASES = {
    "holds": ({"boss": BOSS | {"execute": 0.5}, "act": FOLLOW | {"execute": 0.7}}, {}, 0.1),
    "trigger": (
        {"gate": {"output": 2, "model": "tabular"}, "act": ACT | {"execute": {"when": "gate"}, "initial": 1}},
        {},
        0.1,
    ),
    "substeps": ({"act": ACT | {"execute": {"every": 2, "offset": 1}}}, {"substeps": 2}, 0.6),
    "duration": ({"act": ACT | {"execute": 0.5, "initial": 1}}, {"duration": {"info": "took"}}, 0.5),
    "latency": ({"act": ACT | {"latency": {"low": 0, "high": 1}, "execute": 0.5}}, {"substeps": 2}, 0.1),
}


class Table(Linear):
    """A user's module with the table of the network's coagent, and a value of 0."""

    def setup(self):
        super().setup()
        blueprint = self.model_config["blueprint"]
        strides, self.offset = blueprint.numbering(range(len(blueprint.inputs)))
        self.strides = torch.tensor(strides if len(strides) else [0.0])
        self.table = torch.nn.Parameter(torch.tensor(blueprint.first_logits, dtype=torch.float32).reshape(-1, 2))

    def rows(self, inputs):
        return (torch.as_tensor(inputs) @ self.strides + self.offset).round().long()

    def _forward(self, batch, **kwargs):
        return {"action_dist_inputs": self.table[self.rows(batch["obs"])]}


def theorem(episodes, name, module, network, gamma):
    """Works out each episode's estimate of the gradient, and the factor by which PPO's means and spreads scale it."""
    executions, last = [], network.order[-1]
    for number, episode in enumerate(episodes):
        own, rewards = episode.agent_episodes[name], np.array(episode.agent_episodes[last].get_rewards())
        env_step = np.arange(len(own)) // network.substeps
        time = env_step * (3 if network.duration else 1)  # only a first step can be followed by another
        for t in (t for t in range(len(own)) if own.get_infos(t + 1)[TURN].executes[0]):
            earned = rewards[t:] @ gamma ** (time[t:] - time[t])
            row, action = int(module.rows(own.get_observations(t))), int(np.ravel(own.get_actions(t))[0])
            executions.append((number, row, action, gamma ** time[t], earned))
    returns = np.array([execution[-1] for execution in executions])
    probabilities = softmax(module.table.detach().numpy(), axis=1)
    estimates = np.zeros((len(episodes), *probabilities.shape))
    for number, row, action, weight, earned in executions:
        estimates[number, row] += weight * (earned - returns.mean()) * (np.eye(2)[action] - probabilities[row])
    return estimates.reshape(len(episodes), -1), returns.std() * len(returns) / len(episodes)


def no_mask(turn):
    return turn._replace(executes=np.ones(1, bool))


def no_discount(turn):
    return turn._replace(duration=0.0, time=0.0)


def discount_by_turns(turn):
    return turn._replace(duration=1.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "kind"),
    [
        pytest.param(case, ENVS[number % 2], marks=[pytest.mark.contract] * (case == "duration"))
        for number, case in enumerate(CASES)
    ],
)
def test_each_coagent_moves_along_its_exact_gradient(build, case, kind):
    coagents, keys, gamma = CASES[case]
    network, sampled = Network(coagents, "act", **keys), []
    turns = int(1.5 * EPISODES * network.substeps * len(coagents))
    config = stock(Patience, network, kind, **ONE_STEP, gamma=gamma, lambda_=1.0, lr=1.0, vf_loss_coeff=0.0)
    config.training(train_batch_size_per_learner=turns, learner_config_dict={"discount_weighting": True})
    config.env_runners(num_envs_per_env_runner=32, rollout_fragment_length=1, batch_mode="complete_episodes")
    config.callbacks(on_sample_end=lambda samples, **_: sampled.append(pickle.dumps(samples)))
    blueprints = Wiring(network, Discrete(2), Discrete(2)).blueprints
    for name, spec in with_module(config, Table)._rl_module_spec.rl_module_specs.items():
        spec.model_config = {"blueprint": blueprints[name]}
    algorithm, exact = build(config), exact_gradient(Patience(), network, gamma).gradient
    learner, before = learner_of(algorithm), weights(algorithm, "table")
    first_state = pickle.dumps(learner.module.get_state())

    def episodes(change=lambda turn: turn):
        found = [episode for samples in sampled for episode in pickle.loads(samples)]
        for info in (info for episode in found for own in episode.agent_episodes.values() for info in own.get_infos()):
            info.update({TURN: change(info[TURN])} if TURN in info else {})
        return found

    def steps():
        moved = {name: after - before[name] for name, after in weights(algorithm, "table").items()}
        learner.module.set_state(pickle.loads(first_state))
        return moved

    algorithm.train()
    step, played = steps(), episodes()
    reference = {name: theorem(played, name, learner.module[name], network, gamma) for name in coagents}

    def agrees(moved):
        for name, (estimates, scale) in reference.items():
            error = estimates.std(axis=0) / len(estimates) ** 0.5
            if (np.abs(moved[name] * scale - exact[name].ravel()) > 4.5 * error + 1e-6).any():
                return False
        return True

    assert agrees(step)
    for name, (estimates, scale) in reference.items():
        np.testing.assert_allclose(step[name] * scale, estimates.mean(axis=0), atol=1e-5)
        assert cosine_distance(step[name], exact[name].ravel()) < 0.1
    for wrong in (no_mask, no_discount, *[discount_by_turns] * (case in ("substeps", "duration"))):
        learner.update(episodes=episodes(wrong), timesteps={})
        assert not agrees(steps()), wrong.__name__
