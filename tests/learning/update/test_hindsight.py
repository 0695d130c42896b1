"""Hindsight credit is the mean of sampled credit over what a hidden output might have been, and has less noise."""

import itertools
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, MultiBinary, MultiDiscrete
from hypothesis import HealthCheck, given, settings

from coagent_rllib import Network, architectures
from coagent_rllib.analysis.exact import ExactSolver
from coagent_rllib.analysis.gradcheck import Tally, horizon, sample_episodes
from coagent_rllib.engine.recording.sampler import Sampler
from coagent_rllib.learning.models import ModelOptions, build_models, chooser
from coagent_rllib.learning.models.critics import Critic
from coagent_rllib.learning.update import hindsight
from coagent_rllib.learning.update.batch import CreditOptions, build_batch
from coagent_rllib.learning.update.losses import HindsightLoss, PolicyLoss
from coagent_rllib.learning.update.objectives import Objective
from coagent_rllib.learning.update.update import ascent, theorem
from coagent_rllib.network.layout.wiring import Wiring
from coagent_rllib.network.model import Model
from coagent_rllib.simulators.registry import make_vector_env
from coagent_rllib.simulators.vector_envs import vectorise
from tests import networks

GRID = "coagent_envs/Gridworld-v0"


def shaken(module, size=0.4):
    with torch.no_grad():
        for parameter in module.parameters():
            parameter += size * torch.randn_like(parameter)
    return module


def with_hindsight(settings):
    return replace(settings, hindsight=True)


SMALL = {"hidden": [5]}
MIXED = {
    "a population that holds, and reads itself": (
        "CartPole-v1",
        {
            "cells": {"inputs": ["obs", "cells@prev"], "output": 2, "units": 3, "execute": 0.5, "model": "linear"},
            "act": {"inputs": ["cells", "obs", "cells@prev"], "execute": 0.7, "model": SMALL},
        },
    ),
    "heads and a Gaussian reader": (
        "Pendulum-v1",
        {
            "mode": {"inputs": ["obs"], "output": 3, "execute": {"every": 3}, "model": SMALL},
            "late": {"inputs": ["mode@prev"], "output": Box(-1, 1, (2,)), "units": 2, "model": SMALL},
            "act": {"inputs": ["obs", "mode", "late"], "model": {**SMALL, "heads": "mode"}},
        },
    ),
    "components of unequal sizes, and a shared policy": (
        "CartPole-v1",
        {
            "one": {"inputs": ["obs"], "output": MultiDiscrete([3, 2]), "execute": 0.4, "model": "linear"},
            "bits": {"inputs": ["one"], "output": MultiBinary(2), "units": 2, "execute": 0.6, "model": "linear"},
            "twin": {"inputs": ["bits@prev", "one"], "output": 2, "model": SMALL, "policy": "both"},
            "act": {"inputs": ["bits", "one@prev"], "model": SMALL, "policy": "both"},
        },
    ),
}


def had_it_drawn(rollout, wiring, node, t, env, unit, component, value):
    """The same rollout, with one draw changed for as long as it stands."""
    other = replace(rollout, board=rollout.board.copy(), final=rollout.final.copy())
    other.outputs = {name: array.copy() for name, array in rollout.outputs.items()}
    segment, unfinished = node.output.segment(node.units), np.argwhere(rollout.ends & ~rollout.terminated).tolist()

    def publish(row, source, held):
        if source in wiring.places:
            segment.write(row[None, wiring.places[source]], held.reshape(1, -1))

    for step in itertools.count(t):
        held = other.outputs[node.name][step, env]
        held[unit, component] = value
        publish(other.board[step, env], node.name, held)
        if rollout.ends[step, env]:
            if [step, env] in unfinished:
                publish(other.final[unfinished.index([step, env])], f"{node.name}@prev", held)
            return other
        publish(other.board[step + 1, env], f"{node.name}@prev", held)
        if rollout.executed[node.name][step + 1, env, unit]:
            return other


def log_likelihood(rollout, wiring, models):
    total = 0.0
    for name, node in wiring.nodes.items():
        positions, model = rollout.executions(name), models[node.policy]
        scores = model(torch.from_numpy(rollout.inputs(node, positions))).detach().numpy().astype(float)
        outputs = model.distribution.standard(rollout.outputs[name].reshape(-1, node.units, node.output.width))
        logs = model.distribution.log_probability(scores, outputs[positions]).value
        total += logs[rollout.executed[name].reshape(-1, node.units)[positions]].sum()
    return total


@pytest.mark.parametrize("kind", ["shared", "local"])
@pytest.mark.parametrize("case", MIXED)
def test_posterior_and_credit_are_those_of_rollouts_rewritten_by_hand(case, kind):
    torch.manual_seed(0)
    name, coagents = MIXED[case]
    env = make_vector_env(name, {"max_episode_steps": 4}, 2)
    wiring = Wiring(Network(coagents, "act", substeps=2), env.single_observation_space, env.single_action_space)
    models = {name: shaken(model) for name, model in build_models(wiring).items()}
    critic = shaken(Critic(wiring, kind, Model.read(SMALL), ModelOptions()))
    sampler, options = Sampler(env, wiring, 0), CreditOptions(0.9, 0.6)
    rollout = [sampler.fragment(chooser(models, sampler.rng), steps) for steps in (3, 9)][1]  # cut at both ends
    batch = build_batch([rollout], wiring, critic, options, [hindsight.posteriors(rollout, wiring, models)])
    served = wiring.nodes.keys() - hindsight.obstacles(wiring).keys()
    assert served
    for node in map(wiring.nodes.get, served):
        rows, members = batch.policies[node.policy], wiring.members[node.policy]
        first = sum(len(rollout.executions(member.name)) for member in members[: members.index(node)])
        credit = np.broadcast_to(rows.target_by_value, rows.posterior.shape)
        for row, position in enumerate(rollout.executions(node.name), first):
            for unit, (component, size) in itertools.product(
                np.flatnonzero(rows.executed[row]), enumerate(node.output.sizes)
            ):
                place = (*divmod(position, 2), unit, component)
                others = [had_it_drawn(rollout, wiring, node, *place, value) for value in range(size)]
                logs = np.array([log_likelihood(other, wiring, models) for other in others])
                probabilities = np.exp(logs - logs.max())
                assert rows.posterior[row, :size, unit, component] == pytest.approx(
                    probabilities / probabilities.sum(), abs=1e-4
                )
                signals = [build_batch([o], wiring, critic, options).policies[node.policy].target[row] for o in others]
                expected = [signal[min(unit, len(signal) - 1)] for signal in signals]
                assert credit[row, :size, unit, component] == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("clip", [None, 0.2])
@pytest.mark.parametrize("name", ["one", "bits", "both"])
def test_a_certain_posterior_gives_the_sampled_loss_also_far_from_the_old_weights(name, clip, monkeypatch):
    monkeypatch.setattr("coagent_rllib.learning.update.losses._CACHED", 100)  # so that a minibatch has many parts
    torch.manual_seed(0)
    env = make_vector_env("CartPole-v1", {}, 4)
    network = Network(MIXED["components of unequal sizes, and a shared policy"][1], "act")
    wiring = Wiring(network, env.single_observation_space, env.single_action_space)
    models, sampler = build_models(wiring), Sampler(env, wiring, 0)
    rollout = sampler.episodes(chooser(models, sampler.rng), 8)
    rows = build_batch([rollout], wiring, None, CreditOptions(0.9, standardise=True)).policies[name]
    values = np.arange(max(wiring.blueprints[name].output.sizes))[:, None, None]
    certain = replace(
        rows, posterior=np.float32(rows.outputs[:, None] == values), target_by_value=rows.target[..., None, None]
    )
    model, objective = models[name], Objective(clip, entropy=0.1)
    losses, gradients = [PolicyLoss(model, rows, objective, 1), HindsightLoss(model, certain, objective, 1)], []
    shaken(model, 0.15)
    for loss in losses:
        model.zero_grad()
        loss.backward(np.arange(len(rows.atomic_step)))
        gradients.append(torch.cat([parameter.grad.ravel() for parameter in model.parameters()]).numpy())
    assert gradients[1] == pytest.approx(gradients[0], abs=1e-3)


def estimate(env, network, gamma, episodes, critic=None, lambda_=1.0, averaged=True):
    wiring = Wiring(network, env.single_observation_space, env.single_action_space)
    models, tally = build_models(wiring), Tally(wiring)
    settings = replace(theorem(wiring, gamma), credit=CreditOptions(gamma, lambda_), hindsight=averaged)
    tally.add_rollouts(sample_episodes(Sampler(env, wiring, 0), models, episodes), wiring, models, critic, settings)
    return tally.estimate()


def grids(gamma):
    return make_vector_env(GRID, {"max_episode_steps": horizon(gamma)}, 1024)


def exact(network, gamma, env=None):
    return ExactSolver(env or gym.make(GRID), network, gamma).solve().gradient


@pytest.mark.slow
@pytest.mark.parametrize("signals", [False, True])
def test_random_networks_agree_with_the_exact_gradient(signals):
    served = []

    @settings(max_examples=6, deadline=None, derandomize=True, database=None, suppress_health_check=list(HealthCheck))
    @given(networks.problems(signals))
    def check(problem):
        env = vectorise([problem.make_env] * 32)
        found = estimate(env, problem.network, problem.gamma, 3000)
        assert found.agrees_with(exact(problem.network, problem.gamma, problem.make_env()))
        wiring = Wiring(problem.network, env.single_observation_space, env.single_action_space)
        served.append(len(wiring.nodes) > len(hindsight.obstacles(wiring)))

    check()
    assert sum(served) >= 3


class Corridor(networks.RandomMDP):
    """Four steps, on each of which action 3 pays 1."""

    def __init__(self, start=0):
        super().__init__()
        self.P = {s: {a: [(1.0, min(s + 1, 3), float(a == 3), s == 3)] for a in range(4)} for s in range(4)}
        self.initial_state_distrib = np.eye(4)[start]


def relay(execute, initial="uniform", faint=False):
    """`first` reaches `act` at once, and a step later through `second`. Action 3 needs both to give 1.

    If `faint`, only `second` matters to `act`, and it leaves much doubt about what `first` gave.
    """
    coagents = {
        "first": {"inputs": ["obs"], "output": 2, "execute": execute, "initial": initial},
        "second": {"inputs": ["first@prev"], "output": 2},
        "act": {"inputs": ["first", "second"]},
    }
    tables = {"first": np.zeros((4, 2)), "second": 3 * np.eye(2), "act": 2 * np.eye(4).reshape(2, 2, 4)}
    if faint:
        tables |= {"second": np.eye(2), "act": 4 * np.eye(4)[[[0, 3], [0, 3]]]}
    return networks.with_tables(Network({k: {**v, "model": "tabular"} for k, v in coagents.items()}, "act"), tables)


def relay_agrees(execute, faint=False, **settings):
    network = relay(execute, faint=faint)
    found = estimate(vectorise([Corridor] * 64), network, 0.9, 10_000, **settings)
    return found.agrees_with(exact(network, 0.9, Corridor()))


@pytest.mark.slow
@pytest.mark.parametrize("dropped", [None, "a reader of the step before", "readers on later steps"])
def test_every_later_reader_counts(dropped, monkeypatch):
    evidence = hindsight._evidence
    if dropped == "a reader of the step before":
        without = lambda *given: evidence(*given[:-2], [r for r in given[-2] if r.name != "second"], None)
        monkeypatch.setattr(hindsight, "_evidence", without)
    elif dropped:
        monkeypatch.setattr(hindsight.credit, "while_standing", lambda standing, *_: standing)
    assert relay_agrees(0.6) == (dropped is None)


@pytest.mark.slow
@pytest.mark.parametrize("forgetful", [False, True])
def test_with_an_exact_critic_lambda_leaves_the_gradient_exact(forgetful, monkeypatch):
    """The critic reads the state and `first@prev`, so credit depends on the value that is averaged out."""
    states = list(np.ndindex(4, 2))
    values = [ExactSolver(Corridor(place), relay(0.8, held, True), 0.9).solve().value for place, held in states]
    wiring = Wiring(relay(0.8), Corridor().observation_space, Corridor().action_space)
    critic = Critic(wiring, "shared", Model.read({"hidden": [8], "activation": "relu"}), ModelOptions())
    below, above = critic.heads[0].body.layers
    with torch.no_grad():  # a hidden unit for each state: the place is one-hot, and the held output -1 or 1
        below.weight[:] = torch.tensor([[*np.eye(4)[place], held - 0.5] for place, held in states])
        below.bias[:], above.weight[:] = -1, 2 * torch.tensor(values)
    if forgetful:
        monkeypatch.setattr(hindsight.credit, "return_changes", lambda discount, ends, values, *_: 0 * values)
    assert relay_agrees(0.8, faint=True, critic=critic, lambda_=0.2) != forgetful


@pytest.mark.slow
def test_hidden_coagents_get_less_noise_and_the_acting_one_the_same():
    plain, averaged = (estimate(grids(0.9), networks.paper(), 0.9, 4000, averaged=flag) for flag in (False, True))
    for name in ("left", "right"):
        assert (averaged.stderr[name] ** 2).sum() < (plain.stderr[name] ** 2).sum() / 2
    assert averaged.mean["act"] == pytest.approx(plain.mean["act"])


def test_who_keeps_sampled_credit_and_why():
    coagents = architectures.option_critic().to_dict()["coagents"]
    coagents["noise"] = {"inputs": ["obs"], "output": Box(-1, 1, (1,))}
    coagents["bit"] = {"inputs": ["obs"], "output": 2}
    coagents["moody"] = {"inputs": ["bit@prev"], "output": 2, "execute": networks.restless}
    env = gym.make("CartPole-v1")
    assert hindsight.obstacles(Wiring(Network(coagents, "act"), env.observation_space, env.action_space)) == {
        "terminate": "whether option executes shows what it gave",
        "noise": "its output is continuous",
        "bit": "the execute function of moody reads it",
        "act": "the env reads it",
    }


def test_an_output_that_nobody_reads_gets_no_gradient():
    env = make_vector_env("CartPole-v1", {}, 4)
    network = Network({"idle": {"inputs": ["obs"], "output": 3}, "act": {"inputs": ["obs"]}}, "act")
    wiring = Wiring(network, env.single_observation_space, env.single_action_space)
    models, sampler = build_models(wiring), Sampler(env, wiring, 0)
    rollouts, settings = [sampler.episodes(chooser(models, sampler.rng), 4)], theorem(wiring, 0.9)
    plain, averaged = (
        ascent(rollouts, wiring, models, None, each)["idle"] for each in (settings, with_hindsight(settings))
    )
    assert np.abs(averaged).max() < 1e-5 * np.abs(plain).max()
