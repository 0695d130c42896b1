"""`train --env`, which files get the preset, and the commands that follow such a run."""

import csv
import shutil
from pathlib import Path

import pytest

from coagent_rllib import CoagentPolicy
from coagent_rllib.errors import CoagentError
from coagent_rllib.experiment.files.catalogue import classic_twin, tuned_configs
from coagent_rllib.experiment.files.experiment import Experiment
from coagent_rllib.experiment.files.flags import from_flags
from coagent_rllib.experiment.files.reader import read_document, to_yaml
from coagent_rllib.experiment.runs.trainers import plan
from coagent_rllib.experiment.studies.arms import arms_of
from coagent_rllib.learning.preset import choice

pytestmark = pytest.mark.usefixtures("local_ray")
BRIEF = ("--set", "stop.env_steps=2000")


def written(more="", env="CartPole-v1", network="flat"):
    Path("own.yaml").write_text(f"env: {env}\nnetwork: {network}\nstop: {{env_steps: 2000}}\n{more}\n")
    return "own.yaml"


def column(name, folder="run"):
    with Path(folder, "progress.csv").open() as file:
        return [float(row[name]) for row in csv.DictReader(file)]


@pytest.mark.parametrize(
    ("more", "preset"),
    [
        ("", "auto"),
        ("config: {num_envs_per_env_runner: 4}", "auto"),
        ("config: {preset: auto, lr: 1e-3}", "auto"),
        ("search: {space: {network.model: [mlp, linear]}}", "auto"),
        ("config: {preset: classic}", "classic"),
        ("config: {lr: 1e-3}", "classic"),
        ("config: {lambda: 0.5}", "classic"),
        ("config: {critic: local}", "classic"),
        ("format_version: 3", "classic"),
        ("algorithm: pg", "classic"),
        ("search: {space: {config.lr: [1e-3, 2e-3]}}", "classic"),
    ],
)
def test_which_files_get_the_preset(coagent, more, preset):
    settings = plan(Experiment.load(written(more, network="{architecture: flat}"))).settings
    assert (settings["preset"], settings.get("reuse_batches", 1) > 1) == (preset, preset == "auto")


@pytest.mark.parametrize(
    ("env", "network", "overrides", "coagents"),
    [
        ("Pendulum-v1", None, [], ["act"]),
        ("CartPole-v1", "option_critic", ["network.options=2"], ["terminate", "option", "act"]),
        ("CartPole-v1", "{architecture: learned_hold, period: 3}", [], ["gate", "act"]),
        ("pettingzoo/mpe2.simple_spread_v4", None, ["env_config.N=2", "network.shared=true"], ["agent_0", "agent_1"]),
    ],
)
def test_the_network_of_an_env(env, network, overrides, coagents):
    experiment = from_flags(env, network, [*overrides, "config.lr=1e-3"])
    assert list(experiment.network.coagents) == coagents
    assert experiment.config == {"lr": 1e-3, "preset": "auto"}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((), "needs an experiment or an env"),
        (("cartpole-pg", "--env", "CartPole-v1"), "has its own env"),
        (("--env", "CartPol-v1"), "--env"),
        (("--env", "CartPole-v1", "--network", "option-critc"), "option_critic"),
        (("--env", "CartPole-v1", "--set", "config.lr=[[0, 1], [80%, 1], [50%, 0]]"), "A schedule lists"),
    ],
)
def test_mistakes(coagent, arguments, message):
    assert message in coagent("train", *arguments, code=2).err


@pytest.mark.parametrize(
    ("env", "network", "setting"),
    [
        ("pettingzoo/mpe2.simple_adversary_v3", "{architecture: team, reward: own}", "seed=1"),
        ("Pendulum-v1", "{architecture: learned_hold, execution_budget: 0.2}", "config.model_config.use_lstm=true"),
        (
            "Blackjack-v1",
            "{coagents: {act: {inputs: [obs], latency: 1}}, action: act, substeps: 2}",
            "config.sampler=turns",
        ),
        (
            "Taxi-v3",
            "{coagents: {act: {inputs: [obs]}}, action: act, action_mask: true}",
            "config.evaluation_interval=2",
        ),
        (
            "coagent_envs/Dispatch-v0",
            "{architecture: team, duration: {info: elapsed}}",
            "config.num_envs_per_env_runner=1",
        ),
    ],
    ids=["own rewards", "a budget and a memory", "a latency on turns", "masks", "durations in one env"],
)
def test_it_trains_and_resumes_beside_other_features(coagent, env, network, setting):
    small = ("--set", "config.train_batch_size=128", "--set", "stop.env_steps=380", "--set", setting)
    assert "warning" not in coagent("train", "--env", env, "--network", network, "--out", "run", *small).err.replace(
        "warning: run ends", ""
    )
    assert coagent("train", "run", "--resume", "--set", "stop.env_steps=500", "--json").json["env_steps"] >= 500


def test_a_run_keeps_its_choices_and_a_later_stop_goes_on_learning(coagent, monkeypatch):
    assert "Preset auto" in coagent("train", "--env", "CartPole-v1", *BRIEF).err
    (run,) = Path("runs").glob("CartPole-v1*")
    chosen = Experiment.load(str(run)).config
    assert (chosen["lr"], chosen["optimizer"]["type"]) == ([[0, 2e-3], ["50%", 2e-3], ["100%", 0]], "soap")

    monkeypatch.setattr(choice, "_LR", 0.5)  # as a later release might
    monkeypatch.setattr(choice, "_CRITIC_LR", 0.5)
    coagent("train", "--env", "CartPole-v1", "--resume", "--set", "stop.env_steps=6000")
    assert Experiment.load(str(run)).config == chosen
    assert len(column("curr_gamma", run)) == 6
    assert min(column("mean_kl_loss/act", run)[2:4]) > 1e-3
    assert coagent("evaluate", run, "--greedy", "--json").json["return"] > 0
    coagent("export", run)


def as_released(file):
    data = read_document(Path(file)).data
    del data["config"]["preset"]
    Path(file).write_text(to_yaml(data | {"format_version": 3}))


def test_a_released_run_of_a_file_without_settings_resumes_as_it_began(coagent):
    coagent("train", written("config: {preset: classic}"), "--out", "run")
    as_released("run/experiment.yaml")
    resumed = coagent("train", written(), "--out", "run", "--resume", "--set", "stop.env_steps=2100")
    assert "Preset classic" in resumed.err


@pytest.mark.parametrize("name", ["own", "gridworld-paper"])
def test_a_released_comparison_gets_further_seeds_as_it_began(coagent, name):
    source = written() if name == "own" else name
    command = ("compare", source, "--baselines", "random", "--episodes", 2, "--out", "out", "--set", "stop.env_steps=1")
    coagent(*command, "--seeds", 1, "--set", "config.preset=classic")
    as_released(f"out/arms/{name}/seed-0/experiment.yaml")
    coagent(*command, "--seeds", 2)
    first, second = (Experiment.load(f"out/arms/{name}/seed-{seed}").config for seed in (0, 1))
    assert second == first | {"preset": "classic"}


@pytest.mark.parametrize(("name", "lr"), [("own", 1e-3), ("gridworld-paper", 3e-2)])
def test_a_released_search_resumes_as_it_began(coagent, monkeypatch, name, lr):
    def run(study, out, resuming, *rest):
        raise CoagentError(f"resuming={resuming} {study.configs[0].preset} {study.configs[0].lr}")

    monkeypatch.setattr("coagent_rllib.rllib.drivers.tuning.run", run)
    search = "search={space: {config.num_envs_per_env_runner: [2, 4]}}"
    command = ("tune", written() if name == "own" else name, "--out", "out", "--set", search)
    assert "resuming=False" in coagent(*command, "--set", "config.preset=classic", code=2).err
    as_released("out/search.yaml")
    assert f"resuming=True classic {lr}" in coagent(*command, "--resume", code=2).err


@pytest.mark.parametrize("name", [name for name, file in tuned_configs().items() if classic_twin(file)])
def test_a_short_tuned_config_falls_back_on_its_hand_tuned_form(name):
    if "lunarlander" in name:
        pytest.importorskip("Box2D")
    short, twin = Experiment.load(name), Experiment.load(str(classic_twin(tuned_configs()[name])))
    assert short.config == {"preset": "auto"}
    assert (short.env, short.network, short.stop) == (twin.env, twin.network, twin.stop)
    assert Experiment.load(name, ["config.gamma=0.5"]).config == twin.config | {"gamma": 0.5}
    assert Experiment.load(name, ["algorithm=pg"]).config == twin.config
    assert Experiment.load(name, ["config.num_env_runners=1"]).config["preset"] == "auto"


@pytest.mark.usefixtures("short_preparation")
def test_gradcheck_and_stock_baselines_keep_the_settings_of_a_short_tuned_config(coagent):
    check = lambda *flags: coagent("gradcheck", "gridworld-paper", "--episodes", 200, "--json", *flags).json
    assert check() == check("--set", "config.gamma=1")
    stock = plan(arms_of(Experiment.load("gridworld-paper"), ["ippo"])["ippo"].experiment({})).settings
    assert (stock["gamma"], stock["lr"]) == (1, 3e-2)


def test_a_run_of_a_hand_tuned_config_resumes_by_its_name(coagent):
    twin = classic_twin(tuned_configs()["mountaincar-hold"])
    coagent("train", twin, "--out", "run", "--set", "stop.env_steps=1")
    resumed = coagent("train", "mountaincar-hold", "--out", "run", "--resume", "--set", "stop.env_steps=2100")
    assert "Preset classic" in resumed.err


def test_a_file_resumes_its_run_though_a_longer_one_would_get_other_choices(coagent):
    file = written("config: {preset: auto, model_config: {fcnet_hiddens: [8]}}")
    coagent("train", file, "--out", "run")
    longer = ("train", file, "--out", "run", "--resume", "--set", "stop={env_steps: 5e6, episodes: 1}")
    coagent(*longer)
    assert CoagentPolicy.load("run").models["act"].options.activation == "tanh"
    assert "model_config" in coagent(*longer, "--set", "config.model_config.fcnet_hiddens=[9]", code=2).err


def test_init_keeps_the_activation_of_its_run(coagent):
    coagent("train", written("config: {model_config: {fcnet_activation: elu}}"), "--out", "first")
    assert "activation" not in coagent("train", written(), "--init", "first", "--out", "run").err
    assert CoagentPolicy.load("run").models["act"].options.activation == "elu"


def test_flat_gets_its_own_choices_and_stock_ppo_none(coagent):
    arms = arms_of(Experiment.load(written(network="stochastic_mlp")), ["flat", "ippo"])
    own, flat, stock = (plan(arm.experiment({})).settings for arm in arms.values())
    assert (own["credit"], flat["credit"], flat["reuse_batches"]) == ("hindsight", "sampled", 4)
    assert (stock["lr"], stock["num_epochs"], stock.get("optimizer")) == (1e-3, 6, None)


@pytest.mark.slow
@pytest.mark.usefixtures("short_preparation")
def test_it_changes_nothing_in_gradcheck(coagent):
    file = written(env="coagent_envs/Gridworld-v0", network="{architecture: flat, model: tabular}")
    check = lambda name, *flags: coagent("gradcheck", name, "--episodes", 200, "--json", *flags).json
    assert check(file) == check(file, "--set", "config.preset=classic")
    coagent("train", file, "--out", "run")
    assert check("run")["passed"]


@pytest.mark.slow
def test_compare_and_tune_take_such_a_file(coagent):
    found = coagent("compare", written(), "--baselines", "flat", "--seeds", 1, "--episodes", 2, "--out", "both")
    assert "warning" not in found.err
    file = written("search: {space: {network.model: [mlp, linear]}}", network="{architecture: flat}")
    shutil.copy(coagent("tune", file, "--json").json["best"], "best.yaml")
    assert plan(Experiment.load("best.yaml")).settings["preset"] == "auto"


@pytest.mark.slow
def test_it_finds_mountain_car_s_goal_with_no_settings(coagent):
    assert coagent("train", "--env", "MountainCar-v0", "--set", "stop.env_steps=50000", "--json").json["return"] > -190


@pytest.mark.slow
def test_pendulum_s_return_does_not_decay_late_in_a_short_run(coagent):
    """With moments that never stop, it ends below −500 on about a quarter of the seeds."""
    for seed in (0, 4):
        run = coagent("train", "--env", "Pendulum-v1", "--set", "stop.env_steps=100_000", "--seed", seed, "--json")
        assert run.json["return"] > -250  # 100 episodes have a standard error of about 10, around −155
