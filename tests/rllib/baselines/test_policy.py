"""A stock baseline's saved policy has the distributions of its modules."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from gymnasium.envs.registration import EnvSpec, registry

from coagent_rllib import CoagentPolicy
from coagent_rllib.engine.evaluation import play_episodes
from coagent_rllib.errors import CoagentWarning
from coagent_rllib.experiment.files.document import Document
from coagent_rllib.experiment.files.experiment import Experiment
from coagent_rllib.experiment.runs.trainers import plan
from coagent_rllib.policy.trained import filtered_chooser
from tests.policy.test_export import Exported

pytestmark = pytest.mark.filterwarnings("ignore::coagent_rllib.errors.CoagentWarning")
BOUNDED = spaces.Box(np.float32([2, -4]), np.float32([5, 4]))
ACTIONS = {
    "three": spaces.Discrete(3, start=1),
    "bits": spaces.MultiBinary(2),
    "bounded": BOUNDED,
    "half bounded": spaces.Box(np.float32([2, -np.inf]), np.float32([8, np.inf])),
    "mixed": spaces.Dict(gear=spaces.Discrete(3), wheel=BOUNDED),
}
SEES = {"inputs": ["obs"]}
MASKED = {**SEES, "mask": {"info": "legal"}}
LSTM = {"kind": "lstm", "hidden": [5], "cell": 4}
LAYERS = {
    "blind": {"output": 2, "execute": {"every": 2}},
    "crowd": {**SEES, "output": 3, "units": 2},
    "act": {"inputs": ["obs", "blind", "crowd"]},
}


class Wander(gym.Env):
    def __init__(self, action="three", image=False):
        self.action_space = ACTIONS[action]
        self.observation_space = spaces.Box(0, 255, (12, 12, 3), np.uint8) if image else spaces.Box(50, 90, (3,))

    def show(self):
        legal = 1 * (np.arange(3) != self.t % 3)  # so that no one action is always the likeliest
        return self.observation_space.sample(), {"legal": legal}

    def reset(self, *, seed=None, options=None):
        self.observation_space.seed(seed)
        self.t = 0
        return self.show()

    def step(self, action):
        self.t += 1
        observation, info = self.show()
        return observation, 1.0, self.t == 5, False, info


@pytest.fixture
def start(monkeypatch):
    monkeypatch.setitem(registry, "Wander-v0", EnvSpec("Wander-v0", Wander, disable_env_checker=True))
    started = []

    def start(algorithm, coagents, env_config=None, **config):
        data = {"env": "Wander-v0", "env_config": env_config, "network": {"coagents": coagents, "action": "act"}}
        config = {"train_batch_size_per_learner": 20, "num_envs_per_env_runner": 2, "num_epochs": 1} | config
        experiment = Experiment.read(Document({**data, "algorithm": algorithm, "config": config}))
        started.append(plan(experiment).start(None))
        return experiment, started[-1]

    yield start
    for trainer in started:
        trainer.close()


class Steady:
    """Stands in for a generator. It draws the most likely category, and a real one σ/4 above its mean."""

    def gumbel(self, size):
        return np.zeros(size)

    def random(self, size, dtype):
        return np.full(size or (), 0.5, dtype)

    def standard_normal(self, size, dtype):
        return np.full(size, 0.25, dtype)


def actions(experiment, make_chooser):
    taken = []

    def make():
        env = experiment.make_env()
        step = env.step
        env.step = lambda action: taken.append(spaces.flatten(env.action_space, action)) or step(action)
        return env

    play_episodes(make, 2, experiment.wiring, make_chooser, [1, 2, 3, 4])
    return np.array(taken)


def shaken(trainer):
    """Trains once, for the filter's sake, and moves the weights so far that every input matters."""
    trainer.iterate()
    for module in trainer.algorithm.env_runner.module.values():
        for tensor in module.parameters():
            tensor.detach().add_(torch.randn_like(tensor), alpha=0.4 / tensor.shape[-1] ** 0.5)
    return trainer


@pytest.mark.parametrize(
    ("algorithm", "coagents", "env_config"),
    [
        *[("ippo", {"act": SEES}, {"action": action}) for action in ACTIONS],
        ("mappo-timed", LAYERS, {"action": "bounded"}),
        ("ippo-async", LAYERS, {"action": "bounded"}),
        ("ippo-timed", {"act": MASKED}, {}),
        ("mappo", {"act": MASKED | {"model": LSTM}}, {}),
        pytest.param("ippo", {"act": SEES | {"model": LSTM}}, {"action": "bounded"}, marks=pytest.mark.contract),
        ("ippo-async", {"act": SEES | {"model": LSTM, "execute": {"every": 2}}}, {"action": "bounded"}),
        ("ippo", {"act": SEES}, {"action": "bounded", "image": True}),
    ],
    ids=str,
)
def test_it_draws_what_the_modules_draw(start, tmp_path, monkeypatch, algorithm, coagents, env_config):
    experiment, trainer = start(algorithm, coagents, env_config)
    shaken(trainer).policy().save(tmp_path)
    policy = CoagentPolicy.load(tmp_path)
    monkeypatch.setattr(torch.distributions.Normal, "sample", lambda self, *_: self.loc + self.scale / 4)
    monkeypatch.setattr(torch.distributions.Categorical, "sample", lambda self, *_: self.logits.argmax(-1))
    theirs = actions(experiment, trainer.chooser)
    ours = actions(experiment, lambda rng: filtered_chooser(policy.models, policy.connectors, Steady()))
    np.testing.assert_allclose(ours, theirs, atol=2e-3)
    assert len(np.unique(theirs.round(2), axis=0)) > 1


@pytest.mark.slow
@pytest.mark.parametrize("model", ["mlp", LSTM], ids=["mlp", "lstm"])
def test_one_that_reads_its_mask_acts_alike_in_one_env_in_a_batch_and_in_onnx(start, tmp_path, model):
    experiment, trainer = start("ippo", {"act": MASKED | {"model": model}})
    policy, env = shaken(trainer).policy(), experiment.make_env()
    exported, built = Exported(policy, tmp_path), policy.models["act"]
    for seed in range(5):
        observation, info = env.reset(seed=seed)
        inputs = policy.connectors.filters.inputs("act", np.float32([[*observation, *info["legal"]]]))
        logits = built.step(torch.as_tensor(inputs), torch.as_tensor(built.blueprint.initial_state(1)))[0]
        feed = exported.zeros(1) | {"observation": observation[None], "info.legal": np.int8([info["legal"]])}
        np.testing.assert_allclose(
            exported(feed)["probabilities.act"].ravel(), logits.softmax(-1).detach().ravel(), 1e-4
        )
        policy.reset()
        assert policy.act(observation, info, greedy=True) == 1 + logits.argmax()


@pytest.mark.parametrize(
    ("algorithm", "held", "reason"),
    [("mappo", {"model": LSTM}, "advances while it holds"), ("ippo-async", {"units": 2}, "filter of its own")],
)
def test_where_no_policy_can_act_alike_it_says_so(start, algorithm, held, reason):
    _, trainer = start(algorithm, {"slow": {**SEES, "output": 2, "execute": 0.5, **held}, "act": SEES})
    with pytest.warns(CoagentWarning, match=f"saves no policy.*{reason}"):
        assert trainer.policy() is None
