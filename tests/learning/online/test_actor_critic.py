from functools import partial

import coagent_envs  # noqa: F401
import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Discrete, MultiBinary, MultiDiscrete
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from safetensors.numpy import load, save

from coagent_rllib import Coagent, CoagentError, CoagentPolicy, Network, architectures, exact_gradient
from coagent_rllib.errors import NonFiniteError
from coagent_rllib.learning.online.actor_critic import ActorCritic
from coagent_rllib.learning.online.actors import Actor
from coagent_rllib.learning.online.settings import ActorCriticSettings
from coagent_rllib.network.layout.wiring import Wiring
from coagent_rllib.simulators.registry import make_vector_env
from tests import networks

GRID = "coagent_envs/Gridworld-v0"
WALKER = Coagent(model={"kind": "tabular", "logits": [-30, -30, -30, 30]})  # always goes right


def learner_on(env, network, trials=1, seed=0, **settings):
    envs = make_vector_env(env, {}, trials) if isinstance(env, str) else env
    wiring = Wiring(network, envs.single_observation_space, envs.single_action_space)
    return ActorCritic(envs, wiring, ActorCriticSettings(**settings), seed)


def corridor(steps, mode=AutoresetMode.NEXT_STEP, **settings):
    return SyncVectorEnv([partial(gym.make, GRID, rows=1, columns=steps + 1, **settings)], autoreset_mode=mode)


@pytest.mark.parametrize("mode", AutoresetMode)
def test_the_critic_follows_td_lambda_and_traces_end_with_the_episode(mode):
    network = Network({"act": WALKER}, "act")
    learner = learner_on(corridor(2, mode), network, gamma=0.5, lambda_=0.5, critic_lr=0.5)
    assert learner.episodes(2).tolist() == [[0, -2, 2]] * 2
    # The errors are −1 and −1, which leave the values at −0.625 and −0.5, and then −0.625 and −0.5.
    assert learner.get_state()["critic"].ravel().tolist() == [-1.0, -0.75, 0]
    assert learner.env_steps.tolist() == [4]


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize(("steps", "target"), [(2, -1 + 0.5 * 8), (1, -1)])
def test_a_time_limit_bootstraps_from_the_last_observation_and_termination_does_not(mode, steps, target):
    learner = learner_on(corridor(steps, mode, max_episode_steps=1), Network({"act": WALKER}, "act"), gamma=0.5)
    state = learner.get_state()
    state["critic"][0, 1] = 8
    learner.set_state(state)
    learner.run(1)
    assert learner.get_state()["critic"][0, 0, 0] == pytest.approx(0.1 * target)


@pytest.mark.slow
@pytest.mark.parametrize("discount_weighting", [True, False])
def test_small_steps_follow_the_exact_gradient_only_with_discount_weighting(discount_weighting):
    """With λ = 1 and no critic, the mean update of an episode is lr · dJ/dθ."""
    rng, trials, lr, gamma = np.random.default_rng(0), 20_000, 1e-4, 0.7
    coagents = {
        "pair": Coagent(["act@prev"], 2, 0.5, units=2, model="tabular", execution_cost=0.5),
        "one": Coagent(["pair"], 3, {"every": 3}, model="tabular"),
        "two": Coagent(["pair@prev"], 3, 0.6, model="tabular", policy="one"),
        "act": Coagent(["one", "two"], model="tabular"),
    }
    tables = {"pair": rng.normal(size=(2, 4, 2)), "one": rng.normal(size=(4, 3)), "act": rng.normal(size=(3, 3, 4))}
    network = networks.with_tables(Network(coagents, "act", substeps=2), tables)
    envs = make_vector_env(GRID, {"rows": 1, "columns": 2, "max_episode_steps": 25}, trials)
    settings = {"gamma": gamma, "lambda_": 1, "lr": lr, "critic_lr": 0, "discount_weighting": discount_weighting}
    learner = learner_on(envs, network, **settings)
    before = learner.get_state()
    learner.episodes(1)
    after, worst = learner.get_state(), 0
    for name, exact in exact_gradient(gym.make(GRID, rows=1, columns=2), network, gamma).gradient.items():
        moves = (after[f"weights/{name}"] - before[f"weights/{name}"]).reshape(trials, -1).astype(float) / lr
        exact = exact.swapaxes(0, 1) if name == "pair" else exact
        worst = max(worst, np.max(np.abs(moves.mean(0) - exact.ravel()) / (moves.std(0) / np.sqrt(trials))))
    assert (worst < 4) == discount_weighting


@pytest.mark.parametrize("kind", ["tabular", "linear"])
@pytest.mark.parametrize(
    ("output", "masked"),
    [
        *((space, False) for space in (Discrete(2), Discrete(3), MultiBinary(2), MultiDiscrete([3, 2]))),
        (Box(-1, 5, (2,)), False),
        (Discrete(2), True),
        (Discrete(3), True),
    ],
)
def test_traces_hold_the_gradient_that_autograd_finds_in_the_exported_model(kind, output, masked):
    rng, units = np.random.default_rng(0), 1 if masked else 2
    it = Coagent(["obs"], output, model=kind, units=None if masked else units)
    network = Network({"it": it}, "it", action_mask=True) if masked else Network({"it": it, "act": WALKER}, "act")
    blueprint = Wiring(network, Discrete(3), output if masked else Discrete(4)).blueprints["it"]
    actor = Actor(blueprint, trials=3, lr=1.0)
    for part in actor.parts.values():
        part.weights[:] = rng.normal(scale=0.5, size=part.weights.shape)
    inputs = np.array([[0, 1, 0, *[0, 1, 1][: blueprint.mask_width]]], np.float32)
    weight, model = np.array([[0.5, 2.0][:units]], np.float32), actor.model(2)
    raw = actor.act(inputs, np.array([2]), weight, rng)
    assert not masked or raw.item() != 0
    scores = model(torch.tensor(inputs))
    slope = model.distribution.log_probability(scores.detach().numpy(), model.distribution.standard(raw)).gradient
    scores.backward(torch.tensor(slope * weight[..., None]))
    for part in actor.parts.values():
        assert not part.traces[:2].any()
        part.learn(np.ones(3), np.zeros(3))
    for old, new in zip(model.parameters(), actor.model(2).parameters(), strict=True):
        np.testing.assert_allclose((new - old).detach(), old.grad, atol=1e-5)


class Target(gym.Env):
    """One step, in which the best action is half the observation."""

    observation_space = action_space = Box(-1, 1, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self._shown = self.np_random.choice([-1, 1], 1).astype(np.float32)
        return self._shown, {}

    def step(self, action):
        return self._shown, -10 * float((action - self._shown / 2)[0] ** 2), True, False, {}


@pytest.mark.parametrize(
    ("make_envs", "network", "steps"),
    [
        (lambda: make_vector_env(GRID, {}, 16), architectures.option_critic(2, model="tabular"), 300),
        (lambda: make_vector_env("CartPole-v1", {}, 16), architectures.option_critic(2, model="linear"), 1000),
        (
            lambda: SyncVectorEnv([Target] * 8, autoreset_mode=AutoresetMode.DISABLED),
            architectures.factored_actions(1, model="linear"),
            300,
        ),
    ],
)
@pytest.mark.parametrize("lr", [None, 0])
def test_the_defaults_learn(make_envs, network, steps, lr):
    learner = learner_on(make_envs(), network, lr=lr)
    first = learner.episodes(5)[:, 1]
    learner.run(steps)
    last = learner.episodes(5)[:, 1]
    gain = (last.mean() - first.mean()) / np.sqrt((first.var() + last.var()) / len(first))
    assert (gain > 3) == (lr is None)


def test_each_policy_has_its_own_step_size_and_a_holding_coagent_stays():
    coagents = {**networks.paper(False).coagents, "idle": Coagent(["obs"], 2, 0.0, model="tabular")}
    learner = learner_on(GRID, Network(coagents, "act"), lr={"left": 0, "act": 0.1})
    learner.run(50)
    moved = {key for key, array in learner.get_state().items() if array.any()}
    assert moved == {"env_steps", "critic", "weights/right", "weights/act"}


def test_run_counts_real_steps_and_reports_the_envs_own_returns():
    network = Network({"it": Coagent([], 2, model="linear", execution_cost=3), "act": WALKER}, "act", substeps=3)
    learner = learner_on(corridor(3), network)
    assert learner.run(2).shape == (0, 3)
    assert learner.run(6).tolist() == [[0, -3, 3]] * 2
    assert learner.env_steps.tolist() == [6]  # two of the eight were resets


def test_a_seed_repeats_a_run_and_trials_differ():
    first, again, other = (learner_on(GRID, networks.paper(False), 2, seed) for seed in (1, 1, 2))
    assert first.run(100).tolist() == again.run(100).tolist() != other.run(100).tolist()
    assert not np.array_equal(*first.get_state()["critic"])


def test_the_state_and_the_policy_survive_their_files(tmp_path):
    network = architectures.option_critic(2, model="linear")
    learner, restored = (learner_on("Pendulum-v1", network, 2) for _ in range(2))
    learner.run(30)
    restored.set_state(load(save(learner.get_state())))
    assert restored.env_steps.tolist() == [30, 30]
    np.testing.assert_equal(restored.get_state(), learner.get_state())
    CoagentPolicy(restored.wiring, restored.models(1)).save(tmp_path / "policy")
    policies = (
        CoagentPolicy.load(tmp_path / "policy"),
        *(CoagentPolicy(learner.wiring, learner.models(n)) for n in (1, 0)),
    )
    for policy in policies:
        policy.reset(seed=0)
    loaded, same, other = (policy.act(np.ones(3, np.float32), greedy=True) for policy in policies)
    assert loaded == same != other
    with pytest.raises(CoagentError, match=r"for 'critic' it has the shape \(2, 4, 1\), but this learner has \(3,"):
        learner_on("Pendulum-v1", network, 3).set_state(learner.get_state())


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"lr": {"right": 1e39}}, "coagent 'right' has a weight.*its lr"), ({"critic_lr": 1e39}, "the critic.*critic_lr")],
)
def test_a_weight_that_overflows_is_named(settings, message):
    with pytest.raises(NonFiniteError, match=message):
        learner_on(GRID, networks.paper(False), **settings).run(100)


@pytest.mark.parametrize(
    ("settings", "message", "path"),
    [
        ({"gamma": 1.1}, "gamma must be a number from 0 to 1", ("gamma",)),
        ({"lambda_": "high"}, "lambda_ must be a number", ("lambda_",)),
        ({"critic_lr": -1}, "critic_lr must be a number of at least 0", ("critic_lr",)),
        ({"lr": [[0, 0.1]]}, "lr must be a number", ("lr",)),
        ({"lr": {"act": float("nan")}}, "lr: act must be a number", ("lr", "act")),
        ({"lr": {"lft": 0.1}}, "no policy: 'lft'. Did you mean 'left'", ("lr", "lft")),
        ({"discount_weighting": 2}, "true or false", ("discount_weighting",)),
    ],
)
def test_bad_settings_are_refused(settings, message, path):
    with pytest.raises(CoagentError, match=message) as caught:
        learner_on(GRID, networks.paper(), **settings)
    assert caught.value.path == path


@pytest.mark.parametrize(("model", "kind"), [("mlp", "mlp"), (torch.nn.Linear, "custom")])
def test_other_models_are_refused(model, kind):
    with pytest.raises(CoagentError, match=f"coagent 'act'.*this one is {kind}. Set 'model: linear'") as caught:
        learner_on(GRID, Network({"act": Coagent(["obs"], model=model)}, "act"))
    assert caught.value.path == ("coagents", "act", "model")
