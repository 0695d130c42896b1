"""`max_kl` bounds the step of the whole network, where PPO's clip bounds only each unit's."""

import math
from contextlib import contextmanager

import gymnasium as gym
import numpy as np
import pytest
import torch

from coagent_rllib import Coagent, CoagentPolicy, Network, architectures
from coagent_rllib.engine.recording.sampler import Sampler
from coagent_rllib.learning.models import build_models, chooser
from coagent_rllib.learning.optimizers.kinds import make_optimizer
from coagent_rllib.learning.update import projection
from coagent_rllib.learning.update.batch import CreditOptions
from coagent_rllib.learning.update.bound import cap
from coagent_rllib.learning.update.objectives import Objective
from coagent_rllib.learning.update.update import UpdateSettings, update
from coagent_rllib.network.layout.wiring import Wiring
from coagent_rllib.rllib.runners.samples import rollouts_of
from coagent_rllib.simulators.registry import make_vector_env
from tests.configs import small


@pytest.mark.parametrize(
    ("divergences", "expected"), [([1, 2], math.inf), ([], math.inf), ([1, 100], 5), ([100, 1, 50], 2.5), ([9, 9], 3)]
)
def test_those_that_moved_little_keep_their_step_and_the_others_share_the_rest(divergences, expected):
    assert cap(np.array(divergences, float), 6) == expected


def divergence_of_an_update(units, max_kl):
    """For each env step, over all units and the whole batch, by torch's own formula."""
    torch.manual_seed(0)
    env = make_vector_env("CartPole-v1", {}, 16)
    wiring = Wiring(architectures.stochastic_mlp([units], 0.5), env.single_observation_space, env.single_action_space)
    models, sampler = build_models(wiring), Sampler(env, wiring, 0)
    rollout = sampler.episodes(chooser(models, sampler.rng), 32)
    optimizers = {name: make_optimizer(list(model.parameters()), {}) for name, model in models.items()}
    optimizers["layer1"].param_groups[0]["lr"] = 0.02

    def outputs():
        inputs = {name: rollout.inputs(node, rollout.executions(name)) for name, node in wiring.nodes.items()}
        with torch.no_grad():
            return {
                k: torch.distributions.Bernoulli(logits=models[k](torch.tensor(x))[..., 0]) for k, x in inputs.items()
            }

    def step(names):
        for name in names:
            optimizers[name].step()
            optimizers[name].zero_grad()

    before, objectives = outputs(), dict.fromkeys(models, Objective(clip=0.2))
    settings = UpdateSettings(
        CreditOptions(0.99, standardise=True), objectives, epochs=4, minibatch_size=256, max_kl=max_kl
    )
    update([rollout], wiring, models, None, settings, step)
    each = {name: torch.distributions.kl_divergence(before[name], now).numpy() for name, now in outputs().items()}
    executed = {name: rollout.executed[name][rollout.valid] for name in each}
    return sum(float(each[name][mask[mask.any(axis=1)]].sum()) for name, mask in executed.items()) / rollout.env_steps()


def test_the_clip_alone_lets_the_step_grow_with_the_units():
    assert divergence_of_an_update(512, None) > 8 * divergence_of_an_update(32, None) > 0.08


@pytest.mark.parametrize("units", [32, 512])
def test_the_bound_holds_at_any_size_and_is_used_up(units):
    assert divergence_of_an_update(units, 0.01) == pytest.approx(0.01, rel=0.15)


def test_a_bound_that_is_not_reached_changes_nothing():
    assert divergence_of_an_update(32, 100) == divergence_of_an_update(32, None)


class Cue(gym.Env):
    """Pays for naming the sign of a small cue on odd steps. On even steps only one move is legal."""

    observation_space, action_space = gym.spaces.Box(-1, 1, (1,)), gym.spaces.Discrete(3)

    def __init__(self, config=None):
        pass

    def show(self):
        self.cue = np.float32([0.3 + self.np_random.normal(0, 0.02)])
        return self.cue, {"action_mask": np.int8([1, self.clock % 2, self.clock % 2])}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.clock = 0
        return self.show()

    def step(self, action):
        reward, self.clock = float(self.clock % 2 and action == 1 + (self.cue[0] > 0.3)), self.clock + 1
        observation, info = self.show()
        return observation, reward, self.clock == 8, False, info


@contextmanager
def built(config):
    algorithm = config.build_algo()
    yield algorithm
    algorithm.stop()


def true_steps(algorithm, updates):
    """For each update: the KL of an env step by torch, between whole saved policies, and that of `mean_kl_loss`."""
    for _ in range(updates):
        before, collect, samples = CoagentPolicy.from_algorithm(algorithm), algorithm._collect, []
        algorithm._collect = lambda: samples.extend(collect()) or samples  # noqa: B023
        logged = algorithm.train()["learners"]
        del algorithm._collect
        after, (rollout,) = CoagentPolicy.from_algorithm(algorithm), rollouts_of(samples, before.wiring, None)
        true = reported = 0
        for name, node in before.wiring.nodes.items():
            inputs = torch.from_numpy(rollout.inputs(node, rollout.executions(name)))
            logits = (policy.models[name](inputs).detach().double()[:, 0] for policy in (before, after))
            old, new = (torch.nn.functional.pad(x, (int(x.shape[1] == 1), 0)).log_softmax(1) for x in logits)
            true += float((old.exp() * (old - new)).sum())
            reported += logged[name]["mean_kl_loss"] * len(inputs)
        yield true / rollout.env_steps(), reported / rollout.env_steps()


@pytest.mark.parametrize("bound", [1e-3, 1e-6])  # the moments alone would exceed the second
def test_new_observation_moments_count_towards_the_bound(sampler, bound):
    network = Network({"act": Coagent(["obs"])}, "act", action_mask=True)
    config = small(Cue, network, sampler, normalize_observations=True, max_kl=bound, lr=0.01)
    with built(config) as algorithm:
        steps = np.array(list(true_steps(algorithm, 4)))
        assert algorithm.get_weights()["act"]["model.standardiser.count"] > 0
    assert 0.3 * bound < steps[:, 0].max() < bound + 2e-8  # float32's rounding
    np.testing.assert_allclose(steps[:, 1], steps[:, 0], rtol=0.01, atol=2e-8)


def test_the_logged_kl_does_not_fall_into_step_with_a_periodic_env():
    network = Network({"act": Coagent(["obs"])}, "act", action_mask=True)
    sizes = {"num_envs_per_env_runner": 1, "train_batch_size_per_learner": 2048, "minibatch_size": 512}
    with built(small(Cue, network, max_kl=1e-3, lr=0.01, **sizes)) as algorithm:
        ((true, reported),) = true_steps(algorithm, 1)
    assert 5e-4 < true <= 1e-3
    assert reported == pytest.approx(true, rel=4 / 1024**0.5)  # half of the 1,024 rows have all of it


def test_a_budgets_projection_counts_towards_the_bound(monkeypatch):
    projections, project = [], projection._project
    monkeypatch.setattr(projection, "SETTLED", 0)
    monkeypatch.setattr(projection, "_project", lambda *given: projections.append(project(*given)))
    config = small(network=architectures.learned_hold(0.4, period=2), max_kl=1e-3, normalize_observations=True)
    with built(config.training(train_batch_size_per_learner=512)) as algorithm:
        steps = [true for true, _ in true_steps(algorithm, 3)]
    assert len(projections) == 3  # each of which, from a rate of 0.5, is a KL of about 0.02
    assert 5e-4 < max(steps) < 1.001e-3
