"""The sampled gradient of a recurrent coagent that executes at random, against one that enumerates every episode."""

import itertools

import numpy as np
import pytest
import torch
from gymnasium.spaces import Discrete
from gymnasium.vector import VectorEnv
from gymnasium.vector.utils import batch_space
from scipy import stats

from coagent_rllib import Coagent, Network
from coagent_rllib.engine.blackboard import ALL
from coagent_rllib.engine.recording.sampler import Sampler
from coagent_rllib.engine.stepper import Stepper
from coagent_rllib.learning.models import ModelOptions, build_models, chooser
from coagent_rllib.learning.update.batch import CreditOptions
from coagent_rllib.learning.update.hindsight import obstacles
from coagent_rllib.learning.update.objectives import Objective
from coagent_rllib.learning.update.update import UpdateSettings, ascent
from coagent_rllib.network.layout.wiring import Wiring

STEPS, RATE, GAMMA, CELL = 3, 0.6, 0.9, 2
GROUPS, ENVS, EPISODES = 30, 2048, 8192  # so each env plays several episodes of a group


class Echo(VectorEnv):
    """Shows a random bit on each step, and pays 1 for the first bit and -1 for the other."""

    num_envs, metadata = ENVS, {}
    single_observation_space = single_action_space = Discrete(2)
    observation_space = action_space = batch_space(Discrete(2), ENVS)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.steps, self.first = 0, self.np_random.integers(2, size=ENVS)
        return self.first, {}

    def step(self, action):
        never = np.zeros(ENVS, bool)
        if self.steps == STEPS:
            return self.reset()[0], np.zeros(ENVS), never, never, {}
        self.steps += 1
        reward = 2.0 * (action == self.first) - 1
        return self.np_random.integers(2, size=ENVS), reward, never | (self.steps == STEPS), never, {}


def problem(kind, max_seq_len=STEPS):
    memory = Coagent(["obs"], 2, RATE, initial=0, model={"kind": kind, "hidden": [], "cell": CELL})
    network = Network({"memory": memory, "act": Coagent(["obs", "memory"], model="tabular")}, "act")
    wiring = Wiring(network, Discrete(2), Discrete(2))
    torch.manual_seed(3)
    models = build_models(wiring, ModelOptions(max_seq_len=max_seq_len))
    for parameter in models["memory"].parameters():
        parameter.data += torch.randn_like(parameter)
    models["act"].body.logits.data += torch.tensor([[1.5, -1.0], [-1.0, 1.0]]) + torch.randn(1, 2, 2, 2) / 2
    return wiring, models


def exact(models):
    """Differentiates the expected return. The cell is torch's own, on our weights."""
    cell = models["memory"].body.units[0]
    feed, head, table = cell.encoder.layers[0], cell.head.layers[0], models["act"].body.logits[0]
    weights = feed.weight, cell.weight, feed.bias, torch.zeros_like(feed.bias)

    def onward(bits, step, state, held):
        if step == STEPS:
            return 0
        seen = torch.tensor([[2.0 * bits[step] - 1]])
        after = (
            (torch.gru_cell(seen, state[0], *weights),)
            if cell.kind == "gru"
            else torch.lstm_cell(seen, state, *weights)
        )
        one = torch.sigmoid(after[0] @ head.weight.T + head.bias).squeeze()
        total = 0
        for probability, kept, output in (
            (1 - RATE, state, held),
            (RATE * (1 - one), after, 0),
            (RATE * one, after, 1),
        ):
            reward = 2 * table[bits[step], output].softmax(0)[bits[0]] - 1
            total = total + probability * (reward + GAMMA * onward(bits, step + 1, kept, output))
        return total

    start = (torch.zeros(1, CELL),) * 2
    value = sum(onward(bits, 0, start, 0) for bits in itertools.product((0, 1), repeat=STEPS)) / 2**STEPS
    parameters = [parameter for model in models.values() for parameter in model.parameters()]
    return np.concatenate([part.numpy().ravel() for part in torch.autograd.grad(value, parameters)])


def sampled(wiring, models, hindsight=False):
    sampler = Sampler(Echo(), wiring, 0)
    settings = UpdateSettings(
        CreditOptions(GAMMA), dict.fromkeys(models, Objective()), by_episode=True, hindsight=hindsight
    )
    rollouts = (sampler.episodes(chooser(models, sampler.rng), EPISODES) for _ in range(GROUPS))
    return np.array([np.concatenate(list(ascent([one], wiring, models, None, settings).values())) for one in rollouts])


def agrees(found, expected):
    limit = stats.t.isf(1e-3 / 2 / len(expected), GROUPS - 1)
    return bool((np.abs(found.mean(axis=0) - expected) <= limit * stats.sem(found) + 1e-7).all())


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["gru", "lstm"])
def test_it_matches_the_exact_gradient_with_either_credit(kind):
    wiring, models = problem(kind)
    plain, hindsight = (sampled(wiring, models, hindsight) for hindsight in (False, True))
    assert agrees(plain, exact(models))
    assert agrees(hindsight, exact(models))
    own = slice(sum(parameter.numel() for parameter in models["memory"].parameters()))
    assert hindsight[:, own].var(axis=0).sum() < plain[:, own].var(axis=0).sum()  # on the same draws


@pytest.mark.slow
def test_it_fails_if_the_state_advances_on_held_steps(monkeypatch):
    turn = Stepper.turn

    def restless(self, node, choose):
        after = choose(node, self.inputs(node), self.model_state[node.name], ALL)[1]
        turn(self, node, choose)
        self.model_state[node.name][:] = after

    monkeypatch.setattr(Stepper, "turn", restless)
    wiring, models = problem("gru")
    assert not agrees(sampled(wiring, models), exact(models))


@pytest.mark.slow
def test_it_fails_if_the_state_leaks_across_episodes(monkeypatch):
    restart = Stepper.restart

    def leaky(self, rows=ALL):
        kept = self.model_state["memory"].copy()
        restart(self, rows)
        self.model_state["memory"][:] = kept
        self._roll_over()

    monkeypatch.setattr(Stepper, "restart", leaky)
    wiring, models = problem("gru")
    assert not agrees(sampled(wiring, models), exact(models))


@pytest.mark.slow
@pytest.mark.parametrize("length", [1, 2])
def test_it_fails_if_the_sequences_are_cut_short(length):
    wiring, models = problem("gru", max_seq_len=length)
    assert not agrees(sampled(wiring, models), exact(models))


def test_a_draw_that_a_recurrent_coagent_reads_stays_sampled():
    coagents = {"near": Coagent(["obs"], 2), "far": Coagent(["obs"], 2), "between": Coagent(["far"], 2)}
    network = Network({**coagents, "act": Coagent(["near@prev", "between"], model="lstm")}, "act")
    reasons = obstacles(Wiring(network, Discrete(2), Discrete(2)))
    assert reasons.keys() == {"near", "between", "act"}
    assert "recurrent act" in reasons["near"]
