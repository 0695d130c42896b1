"""The gradient check on an env that keeps its own time."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Discrete

from coagent_rllib import CoagentError
from coagent_rllib.engine.stepper import Stepper
from coagent_rllib.experiment.files.experiment import Experiment
from coagent_rllib.experiment.studies import gradient_check
from coagent_rllib.experiment.studies.gradient_check import check_gradient


class Brief(gym.Env):
    """It never ends. Action 0 pays 1 and action 1 nothing, both in 0.05 units of time, and action 2 is illegal."""

    observation_space, action_space, initial_state_distrib = Discrete(1), Discrete(3), np.ones(1)
    P = (tuple([(1.0, 0, pay, False)] for pay in (1.0, 0.0, 9.0)),)

    def info_of(self, state):
        return {"legal": [1, 1, 0], "took": 0.05}

    def reset(self, *, seed=None, options=None):
        return 0, self.info_of(0)

    def step(self, action):
        return 0, self.P[0][action][0][2], False, False, self.info_of(0)


gym.register("Brief-v0", Brief, disable_env_checker=True)
ACT = {"model": "tabular", "mask": {"info": "legal"}}


@pytest.fixture(autouse=True)
def shorter_still(short_preparation, monkeypatch):
    monkeypatch.setattr(gradient_check, "_PILOT_STEPS", 640)


def experiment(**keys):
    return Experiment.load("gridworld-paper").with_values({"config": {}, "env_config": {}}).with_values(keys)


def brief(algorithm, **config):
    network = {"coagents": {"act": ACT}, "action": "act", "duration": {"info": "took"}}
    return experiment(env="Brief-v0", network=network, algorithm=algorithm, config={"gamma": 1e-7, **config})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("algorithm", "config"), [("pg", {"sampler": "vector"}), ("pg", {"sampler": "turns"}), ("actor_critic", {})]
)
def test_episodes_are_cut_by_elapsed_time(algorithm, config):
    """Counted in steps, the horizon of this γ is 1, and would leave 55% of the gradient."""
    result = check_gradient(brief(algorithm, **config), 400 if config.get("sampler") == "turns" else 1000)
    assert result["return"] == pytest.approx(0.5 / (1 - 1e-7**0.05))
    assert result["passed"]
    assert abs(result["estimate"]["act"][0] - 0.25) > 4 * result["stderr"]["act"][0]


@pytest.mark.slow
def test_a_learner_that_ignores_durations_fails(monkeypatch):
    def elapse(stepper, *_):
        stepper.time += 1

    monkeypatch.setattr(Stepper, "elapse", elapse)
    assert check_gradient(brief("actor_critic"), 1000)["verdict"] == "failed"


def test_an_env_that_cuts_its_own_episodes_early_is_refused():
    network = {"architecture": "team", "agents": ["machine_0"], "model": "tabular", "duration": {"info": "elapsed"}}
    dispatch = experiment(env="coagent_envs/Dispatch-v0", env_config={"machines": 1}, network=network)
    with pytest.raises(CoagentError, match=r"cut an episode at time 1\d\d.*env_config"):
        check_gradient(dispatch.with_values({"config.gamma": 0.99}), 200)
