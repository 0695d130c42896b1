"""`ippo` and `mappo` get the experiment's settings, or say that they do not."""

import json
import os
import subprocess
import sys
import warnings

import numpy as np
import pytest

from coagent_rllib.errors import CoagentWarning
from coagent_rllib.experiment.files.experiment import Experiment
from coagent_rllib.experiment.runs.run_folder import RunFolder
from coagent_rllib.experiment.runs.trainers import plan
from coagent_rllib.experiment.studies.arms import Arm
from tests.configs import toy

BOSS = {"inputs": ["obs"], "output": 2}
ACT = {"inputs": ["obs", "boss"]}
TWINS = {"boss": {**BOSS, "policy": "both"}, "twin": {**BOSS, "policy": "both"}}
OVERRIDES = "algorithm_config_overrides_per_module"


@pytest.fixture
def write(tmp_path):
    def write(coagents=None, substeps=1, rewards=(1,) * 4, algorithm="ppo", **config):
        usual = {"train_batch_size_per_learner": 16, "num_envs_per_env_runner": 1, "num_epochs": 1}
        data = {"env": toy("Script"), "env_config": {"rewards": rewards}, "algorithm": algorithm}
        data["network"] = {"coagents": {"boss": BOSS, "act": ACT, **(coagents or {})}, "action": "act"}
        data["network"]["substeps"] = substeps
        data["config"] = {**usual, **config} if algorithm == "ppo" else config
        (tmp_path / "study.json").write_text(json.dumps(data))
        return str(tmp_path / "study.json")

    return write


@pytest.fixture
def start(write):
    started = []

    def start(baseline="ippo", **settings):
        started.append(trainer := plan(Arm(Experiment.load(write(**settings)), baseline).experiment({})).start(None))
        return trainer, trainer.algorithm.learner_group._learner

    yield start
    for trainer in started:
        trainer.close()


def weights(learner):
    return {
        name: np.concatenate([p.detach().numpy().ravel() for p in m.parameters()]) for name, m in learner.module.items()
    }


def moves(trainer, learner):
    before = weights(learner)
    trainer.iterate()
    return {name: after - before[name] for name, after in weights(learner).items()}


def minibatches(learner):
    """A list that will fill with those that `act` learns from."""
    found, compute = [], learner.compute_losses
    learner.compute_losses = lambda *, batch, **rest: found.append(batch["act"]) or compute(batch=batch, **rest)
    return found


@pytest.mark.parametrize(("baseline", "limit", "paid"), [("ippo", 2, {-2, 0.5, 2}), ("mappo", True, {-1, 1})])
def test_the_envs_reward_is_clipped_but_neither_the_cost_nor_the_reported_return(start, baseline, limit, paid):
    coagents = {"boss": {**BOSS, "execution_cost": 4}}
    trainer, learner = start(baseline, coagents=coagents, rewards=[-5, 0.5, 9], clip_rewards=limit, minibatch_size=None)
    seen = minibatches(learner)
    assert set(trainer.iterate()[1][:, 0]) == {4.5}
    assert set((seen[0]["rewards"][seen[0]["loss_mask"]] + 4).tolist()) == paid


@pytest.mark.parametrize("baseline", ["ippo", "mappo"])
def test_sgd_steps_by_the_rate_times_the_clipped_gradient(start, baseline):
    settings = {"optimizer": {"type": "sgd"}, "lr": 0.5, "grad_clip": 0.1, "minibatch_size": None}
    moved = moves(*start(baseline, **settings, **{OVERRIDES: {"boss": {"lr": 2}}}))
    assert {name: np.linalg.norm(move) for name, move in moved.items()} == pytest.approx(
        {"act": 0.05, "boss": 0.2}, 1e-3
    )


@pytest.mark.parametrize("substeps", [1, 3])
def test_gamma_and_lambda_are_for_each_env_step(start, substeps):
    trainer, learner = start(substeps=substeps, rewards=[0, 0, 8], gamma=0.5, lambda_=0.25, minibatch_size=None)
    learner.module["act"].vf.net.mlp[-1].weight.data.zero_()
    learner.module["act"].vf.net.mlp[-1].bias.data.zero_()
    seen = minibatches(learner)
    trainer.iterate()
    targets = seen[0]["value_targets"][substeps - 1 : 3 * substeps : substeps]
    assert targets.tolist() == pytest.approx([8 / 64, 8 / 8, 8])


@pytest.mark.contract
def test_schedules_count_env_steps_and_hold_for_each_unit(start):
    falling = [[0, 0.4], [64, 0]]
    overrides = {"boss": {"entropy_coeff": falling}, "_critic": {"vf_clip_param": 7}}
    trainer, learner = start(coagents={"boss": {**BOSS, "units": 2}}, substeps=2, lr=falling, **{OVERRIDES: overrides})
    assert trainer.iterate()[0] == 16
    assert learner.get_optimizer("act").param_groups[0]["lr"] == pytest.approx(0.3)
    entropy = {name: own.get_current_value() for name, own in learner.entropy_coeff_schedulers_per_module.items()}
    assert entropy == pytest.approx({"boss_0": 0.3, "boss_1": 0.3, "act": 0})
    assert {learner.config.get_config_for_module(name).vf_clip_param for name in entropy} == {7}


def test_optimism_tilts_stock_advantages_by_its_schedule(start):
    found = []
    for optimism in (0, [[0, 1], [32, 0]]):
        trainer, learner = start(optimism=optimism, minibatch_size=None)
        seen = minibatches(learner)
        trainer.iterate()
        found.append(np.sort(seen[0]["advantages"][seen[0]["loss_mask"]].numpy()))
    plain, tilted = found
    assert plain.std() > 0.5
    assert tilted == pytest.approx(np.exp(plain) / np.exp(plain).mean() - 1, abs=1e-5)


@pytest.mark.contract
def test_a_restore_keeps_the_present_settings_and_goes_on_with_their_schedules(start, tmp_path):
    saver, _ = start(lr=0.001)
    saver.iterate(), saver.save(tmp_path / "saved")
    falling = [[0, 0.4], [64, 0]]
    trainer, learner = start(lr=falling, entropy_coeff=falling, optimizer={"eps": 0.5}, minibatch_size=None)
    trainer.restore(tmp_path / "saved")
    optimizer, entropy, used = learner.get_optimizer("act"), learner.entropy_coeff_schedulers_per_module["act"], []
    assert optimizer.state
    (group,), step = optimizer.param_groups, optimizer.step
    optimizer.step = lambda: used.append((group["lr"], group["eps"], float(entropy.get_current_value()))) or step()
    trainer.iterate()
    assert used == [pytest.approx((0.3, 0.5, 0.3))]


@pytest.mark.parametrize("trained", [["act"], []])
def test_a_policy_that_is_not_to_be_trained_stays_as_it_is(start, trained):
    assert [name for name, move in moves(*start(policies_to_train=trained)).items() if move.any()] == trained


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*more than num_epochs")
@pytest.mark.parametrize(("coagents", "size", "steps"), [({}, 16, 13), (TWINS, 16, 13), ({}, None, 3)])
def test_an_update_takes_as_many_steps_as_ours(start, coagents, size, steps):
    """Ours takes 12 or 3. The row that RLlib adds to each episode needs a 13th minibatch."""
    settings = {"train_batch_size_per_learner": 64, "minibatch_size": size, "num_epochs": 3}
    trainer, learner = start(coagents=coagents, substeps=2, rewards=[1] * 64, **settings)
    seen = minibatches(learner)
    trainer.iterate()
    assert len(seen) == steps


@pytest.mark.contract
def test_the_filters_of_remote_runners_merge_though_the_agents_inputs_differ(start):
    trainer, _ = start()
    trainer.iterate()
    connectors = trainer.algorithm.env_runner._env_to_module
    states = connectors.get_state(), connectors.merge_states([connectors.get_state()])
    before, after = (
        {a: s["running_stats"][0]["num_pushes"] for a, s in state["MeanStdFilter"].items()} for state in states
    )
    assert after["act"] > before["act"]
    assert after["boss"] > before["boss"]


def said(file, baseline):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        plan(Arm(Experiment.load(file), baseline).experiment({}))
    return " ".join(str(each.message) for each in caught if each.category is CoagentWarning)


@pytest.mark.parametrize(
    ("baseline", "settings", "words"),
    [
        ("ippo", {"discount_weighting": True, "critic": "local"}, "settings of study: critic, discount_weighting."),
        ("mappo", {"algorithm": "pg", "lr": 0.1, "clip_rewards": 1}, "settings of study: lr."),
        ("flat", {"policies_to_train": ["act"]}, "settings of study: policies_to_train."),
        ("ippo", {"coagents": {"boss": {**BOSS, "model": {"hidden": [8]}}}}, "do not use the model of ['boss']"),
        ("ippo", {"model_config": {"free_log_std": True}}, "do not get free_log_std"),
        ("ippo", {OVERRIDES: {"_critic": {"lr": 1, "vf_loss_coeff": 2}}}, "do not get the lr of _critic"),
        ("ippo", {"coagents": TWINS}, "train ['act'] for more than num_epochs"),
    ],
)
def test_what_a_baseline_does_not_get_is_named(write, baseline, settings, words):
    assert words in said(write(**settings), baseline)


@pytest.mark.parametrize("baseline", ["ippo", "flat"])
def test_nothing_is_said_of_defaults_or_of_what_holds(write, baseline):
    assert not said(write(critic="shared", optimizer={"eps": 1e-5}, model_config={"fcnet_hiddens": [8]}), baseline)


def test_a_run_that_began_without_the_experiments_optimiser_goes_on_without(write, tmp_path):
    old, new = (Arm(Experiment.load(write(**more)), "ippo").experiment({}) for more in ({}, {"optimizer": {"eps": 1}}))
    (folder := RunFolder(tmp_path / "run")).path.mkdir()
    folder.begin(old, plan(old).settings)
    with pytest.warns(CoagentWarning, match="began without optimizer"):
        assert "optimizer" not in folder.open(new, resume=True, overwrite=False).config


_TRAIN = """
import hashlib, sys
from coagent_rllib.experiment.files.experiment import Experiment
from coagent_rllib.experiment.runs.trainers import plan

for algorithm in ("ippo", "mappo"):
    trainer = plan(Experiment.load(sys.argv[1]).with_values({"algorithm": algorithm})).start(None)
    print(trainer.iterate()[2], trainer.iterate()[2])
    modules = sorted(trainer.algorithm.learner_group._learner.module.items())
    print(hashlib.sha1(b"".join(p.detach().numpy().tobytes() for _, m in modules for p in m.parameters())).hexdigest())
    trainer.close()
print(*{"boss", "twin", "act"})
"""


@pytest.mark.slow
def test_a_seed_repeats_a_run_whatever_order_python_gives_a_set(write):
    command = [sys.executable, "-c", _TRAIN, write(coagents=TWINS, minibatch_size=8, num_envs_per_env_runner=2)]
    runs = [subprocess.check_output(command, env={**os.environ, "PYTHONHASHSEED": seed}, text=True) for seed in "12"]
    (*one, order), (*other, other_order) = (run.splitlines() for run in runs)
    assert order != other_order
    assert one == other


@pytest.mark.parametrize("baseline", ["ippo", "mappo"])
def test_a_model_without_hidden_layers_stays_linear(start, baseline):
    recurrent = {"boss": BOSS | {"model": {"kind": "lstm", "hidden": [], "cell": 2}}}
    trainer, learner = start(baseline, coagents=recurrent, model_config={"fcnet_hiddens": []})
    assert trainer.iterate()[0] >= 16
    assert not any(
        type(layer).__name__ == "Tanh" for name in ("boss", "act") for layer in learner.module[name].modules()
    )
