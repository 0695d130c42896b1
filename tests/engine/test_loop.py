"""The loop's observers, the state that it keeps for models, and evaluation episodes."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.spaces import Discrete

from coagent_rllib import Coagent, Every, Network, architectures
from coagent_rllib.engine.evaluation import play_episodes
from coagent_rllib.engine.loop import Adapter, Loop
from coagent_rllib.engine.transition import Observer
from coagent_rllib.learning.models import build_models, chooser
from coagent_rllib.network.layout.wiring import Wiring
from coagent_rllib.simulators.vector_envs import NATIVE, vectorise
from tests.engine.driving import start, wire


class Countdown(gym.Env):
    """Lasts from 1 to 4 steps, by its seed, and pays the action. It observes the steps that are left."""

    observation_space, action_space = Discrete(5), Discrete(3)

    def reset(self, *, seed=None, options=None):
        self.left = 2 if seed is None else 1 + seed % 4
        return self.left, {}

    def step(self, action):
        self.left -= 1
        return self.left, float(action), self.left == 0, False, {}


def wired(**settings):
    return Wiring(Network({"act": Coagent(["obs"])}, "act", **settings), Discrete(5), Discrete(3))


def always(value):
    return lambda node, inputs, state, rows: (np.full((len(inputs), node.units, 1), value), state)


@pytest.mark.parametrize(("mode", "resets"), [(NATIVE, ["after_reset"]), ("sync", [])])
def test_the_hooks_come_in_the_order_of_an_env_step(mode, resets):
    calls = []

    def noting(kind):
        names = [name for name, value in vars(kind).items() if callable(value)]
        hooks = {name: lambda self, given=None, name=name: (calls.append(name), given)[1] for name in names}
        return type("Noting", (kind,), hooks)()

    loop = Loop(vectorise([Countdown], mode), wired(substeps=2), None, noting(Observer))
    loop.adapter = noting(Adapter)
    loop.run(always(1), 2)
    step = ["on_atomic_step", "on_atomic_step", "action", "after_step", "on_env_step"]
    assert calls == ["on_start", "before_reset", "after_reset", *step, *step, *resets]


def test_an_adapter_may_replace_the_action_and_what_is_seen():
    class Between(Adapter):
        def action(self, action):
            return action + 1

        def after_step(self, transition):
            self.reward, self.seen = transition.reward, np.array([4])

    loop = Loop(vectorise([Countdown]), wired(), None)
    loop.adapter = Between()
    loop.run(always(1), 1)
    assert (loop.adapter.reward.tolist(), loop.stepper.critic_inputs().tolist()) == ([2], [[0, 0, 0, 0, 1]])


@pytest.mark.parametrize("copies", [1, 3, 16])
def test_each_evaluation_episode_has_its_own_seed_whatever_the_copies(copies):
    seeds = [3, 0, 2, 7, 1, 4, 6]
    totals = play_episodes(Countdown, copies, wired(), lambda rng: always(2), seeds)
    assert totals.lengths.tolist() == [1 + seed % 4 for seed in seeds]
    assert totals.returns.tolist() == [2 * (1 + seed % 4) for seed in seeds]
    assert totals.executions == {"act": totals.lengths.sum()}


def test_a_models_state_advances_only_where_it_executes_and_is_zero_at_a_start():
    def count(node, inputs, state, rows):
        return np.zeros((len(inputs), node.units, 1)), state + 1

    wiring = wire({"slow": {"output": 2, "execute": Every(3)}, "some": {"output": 2, "execute": 0.5, "units": 4}})
    stepper, executions = start(wiring, size=5), 0
    stepper.model_state |= {"slow": np.zeros((5, 1, 1)), "some": np.zeros((5, 4, 1))}
    for _ in range(7):
        stepper.decide(count)
        executions = executions + stepper.executed["some"]
    assert stepper.model_state["slow"].ravel().tolist() == [3] * 5
    np.testing.assert_array_equal(stepper.model_state["some"][..., 0], executions)
    stepper.restart(np.array([True, False, False, False, True]))
    assert stepper.model_state["slow"].ravel().tolist() == [0, 3, 3, 3, 0]


def test_a_model_has_the_same_step_in_torch_and_in_numpy():
    wiring = Wiring(architectures.option_critic(heads=True), Discrete(5), Discrete(3))
    stepper, models = start(wiring, size=3), build_models(wiring)
    stepper.decide(chooser(models, stepper.rng))
    for name, node in wiring.nodes.items():
        inputs, state = stepper.inputs(node), stepper.model_state[name]
        with torch.no_grad():
            expected = models[name].step(torch.from_numpy(inputs), torch.from_numpy(state))
        for found, reference in zip(models[name].sampling_step()(inputs, state), expected, strict=True):
            np.testing.assert_allclose(found, reference, atol=1e-6)
