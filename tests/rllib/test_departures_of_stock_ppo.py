"""Each way in which stock per-agent PPO departs from the theorem: mended, and a failure with the fix switched off."""

from collections import Counter

import numpy as np
import pytest
from scipy.special import softmax

from coagent_rllib import CoagentError, Network
from coagent_rllib.engine.recording.rollout import Rollout
from coagent_rllib.learning.update import credit, epochs, losses
from coagent_rllib.learning.update.model_rows import ModelRows
from coagent_rllib.rllib import CoagentPGConfig, ExecutionMaskCallback
from tests import networks
from tests.configs import GRID, learns, small, toy, train_once

GAMMA, NETWORK = 0.8, networks.slow()
SGD = {"optimizer": {"type": "sgd"}, "lr": 1.0, "gamma": GAMMA, "env_config": {"max_episode_steps": 6}}
NO_CRITIC = {"critic": "none", "lambda_": 1.0, "batch_mode": "complete_episodes"}


def executions(rollouts):
    """For the `slow` network, in plain loops: (policy, row of its table, output, γ^t, return) of each execution."""
    found = []
    for rollout in rollouts:
        for column in range(rollout.valid.shape[1]):
            future = 0.0
            for t in reversed(np.flatnonzero(rollout.valid[:, column])):
                step, board = rollout.step[t, column], rollout.board[t, column]
                future = 0.0 if rollout.ends[t, column] else future
                if step % 2 == 1:
                    future = rollout.reward[t, column] + GAMMA * future
                # The board holds obs (9), manager (3), manager@prev (3), act (4), act@prev (4).
                rows = {
                    "manager": (board[:9].argmax(), board[19:23].argmax()),
                    "act": (board[:9].argmax(), board[9:12].argmax()),
                }
                for name in ("manager", "act"):
                    due = step % 4 == 1 if name == "manager" else True
                    if due and rollout.executed[name][t, column, 0]:
                        output = int(rollout.outputs[name][t, column, 0, 0])
                        found.append((name, rows[name], output, GAMMA ** (step // 2), future))
    return found


def assert_follows_the_theorem(algorithm, standardised=False):
    moved, rollouts = train_once(algorithm)
    found = executions(rollouts)
    returns = np.array([execution[-1] for execution in found])
    if standardised:
        returns = (returns - returns.mean()) / returns.std() / sum(rollout.env_steps() for rollout in rollouts)
    else:
        returns /= sum(len(rollout.episodes) for rollout in rollouts)
    tables = {name: coagent.model.logits for name, coagent in NETWORK.coagents.items()}
    expected = {name: np.zeros_like(table) for name, table in tables.items()}
    for (name, row, output, weight, _), signal in zip(found, returns, strict=True):
        probabilities = softmax(tables[name][row])
        expected[name][row] += weight * signal * (np.eye(len(probabilities))[output] - probabilities)
    for name, table in expected.items():
        assert table.any()
        np.testing.assert_allclose(moved[name], table.ravel(), atol=1e-5)


def pg(sampler, **settings):
    return small(GRID, NETWORK, sampler, CoagentPGConfig, **SGD | NO_CRITIC | settings)


def ppo(sampler):
    return small(GRID, NETWORK, sampler, **SGD, **NO_CRITIC, num_epochs=1, minibatch_size=None, discount_weighting=True)


@pytest.mark.contract
def test_pg_takes_the_theorems_step(build, sampler):
    assert_follows_the_theorem(build(pg(sampler)))


def test_ppo_first_takes_the_same_step_on_one_scale(build, sampler):
    assert_follows_the_theorem(build(ppo(sampler)), standardised=True)


class NoMask(ExecutionMaskCallback):
    def executes(self, env):
        return np.ones_like(env.last_executes)


def test_without_the_mask_it_fails(build):
    with pytest.raises(AssertionError, match="Not equal"):
        assert_follows_the_theorem(build(pg("turns").callbacks(NoMask)))


def test_without_the_callback_it_is_refused(build, monkeypatch):
    for hook in ("on_episode_step", "on_sample_end"):
        monkeypatch.setattr(ExecutionMaskCallback, hook, lambda self, **_: None)
    with pytest.raises(CoagentError, match="ExecutionMaskCallback"):
        build(pg("turns")).train()


def test_discounting_by_turns_fails(build, sampler, monkeypatch):
    monkeypatch.setattr(credit, "discounts", lambda moved, gamma: np.full(moved.shape, gamma))
    with pytest.raises(AssertionError, match="Not equal"):
        assert_follows_the_theorem(build(pg(sampler)))


def test_leaving_out_gamma_to_the_t_fails(build, sampler):
    with pytest.raises(AssertionError, match="Not equal"):
        assert_follows_the_theorem(build(pg(sampler, discount_weighting=False)))


def test_a_mean_for_each_module_fails(build, sampler, monkeypatch):
    init = losses.PolicyLoss.__init__
    monkeypatch.setattr(
        losses.PolicyLoss, "__init__", lambda self, m, rows, o, _: init(self, m, rows, o, len(rows.atomic_step))
    )
    with pytest.raises(AssertionError, match="Not equal"):
        assert_follows_the_theorem(build(ppo(sampler)), standardised=True)


def test_a_scale_for_each_module_fails(build, sampler, monkeypatch):
    monkeypatch.setattr(credit, "standardiser", lambda *_: lambda signal: (signal - signal.mean()) / signal.std())
    with pytest.raises(AssertionError, match="Not equal"):
        assert_follows_the_theorem(build(ppo(sampler)), standardised=True)


@pytest.mark.parametrize("fixed", [True, False])
@pytest.mark.parametrize(
    "term", [{"entropy_coeff": 1.0}, {"use_kl_loss": True, "kl_coeff": 1.0}], ids=["entropy", "kl"]
)
def test_entropy_and_kl_count_only_executions(build, monkeypatch, term, fixed):
    """The coagent executes only on step 0, in the start state. Its model's other inputs must get no gradient."""
    coagents = {"rare": {"inputs": ["obs"], "output": 3, "execute": 0, "execute_first": True, "model": "linear"}}
    network = Network({**coagents, "act": {"inputs": ["obs", "rare"], "model": "linear"}}, "act")
    if not fixed:
        first = Rollout.executions
        monkeypatch.setattr(Rollout, "executions", lambda self, name: first(self, "act"))
        monkeypatch.setattr(ModelRows, "executed", lambda self, rows=None: None)
    moved, _ = train_once(build(small(GRID, network, **SGD, **term)))
    by_state = moved["rare"][:27].reshape(3, 9)
    assert by_state[:, 0].any()
    assert by_state[:, 1:].any() != fixed


@pytest.mark.parametrize("fixed", [True, False])
def test_each_execution_is_used_once_in_each_epoch(build, sampler, monkeypatch, fixed):
    uses, call = Counter(), losses.PolicyLoss.backward

    def counting(self, rows):
        uses.update((id(self), row) for row in rows.tolist())
        return call(self, rows)

    monkeypatch.setattr(losses.PolicyLoss, "backward", counting)
    if not fixed:  # as RLlib does: every minibatch is filled from the module's own rows
        monkeypatch.setattr(
            epochs, "rows_by_group", lambda _, groups, time: np.arange(32 * groups).reshape(-1, 32) % len(time)
        )
    slow = {"inputs": ["obs"], "output": 2, "execute": {"every": 40}}
    network = Network({"slow": slow, "act": {"inputs": ["slow"]}}, "act")
    config = small(toy("Noise"), network, sampler, train_batch_size_per_learner=320, num_epochs=3)
    build(config).train()
    assert len(uses) == 320 + 8
    assert (set(uses.values()) == {3}) == fixed


@pytest.mark.slow
@pytest.mark.parametrize("critic", ["shared", "local"])
def test_the_shared_critic_credits_a_coagent_that_cannot_see_the_state(build, critic):
    """With λ = 0 the first action is judged by the next state's value alone, which a blind critic cannot tell."""
    config = small(
        toy("Fork"), Network({"act": {"inputs": [], "model": "tabular"}}, "act"), critic=critic, lambda_=0.0, lr=0.01
    )
    config.update_from_dict(
        {"train_batch_size_per_learner": 1024, "minibatch_size": 256, "num_envs_per_env_runner": 16}
    )
    assert learns(build(config), 0.9, 20) == (critic == "shared")


def test_a_baseline_sees_nothing_of_this_steps_outputs(build):
    wiring = build(small(GRID, NETWORK)).env_runner.module.model_config["wiring"]
    columns = np.arange(wiring.width)
    for name in NETWORK.coagents:
        assert not np.isin(columns[wiring.places[name]], wiring.critic_columns).any()
        assert np.isin(columns[wiring.places[f"{name}@prev"]], wiring.critic_columns).all()


@pytest.mark.parametrize(("prize", "clip", "fits"), [(1e-3, np.inf, True), (1e4, np.inf, True), (1e4, 10.0, False)])
def test_the_critic_learns_at_any_reward_scale(build, prize, clip, fits):
    network = Network({"act": {"inputs": ["obs"]}}, "act")
    config = small(toy("Fork"), network, env_config={"prize": prize}, vf_clip_param=clip, lr=0.01, policies_to_train=[])
    algorithm = build(config.training(train_batch_size_per_learner=256))
    explained = [algorithm.train()["learners"]["_critic"]["vf_explained_var"] for _ in range(4)]
    assert (explained[-1] > 0.35) == fits  # a half is all that the state tells
