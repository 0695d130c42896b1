"""Remote runners, several learners, and a cluster of two nodes."""

import json
import subprocess
import sys
import time

import numpy as np
import pytest
import ray
import torch

from coagent_rllib import CoagentPolicy, Network
from coagent_rllib.rllib.base_runner import weights_in
from tests.configs import runner_of, small, toy, train_once, weights
from tests.sockets import assert_only_loopback


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["vector", pytest.param("turns", marks=pytest.mark.contract)])
def test_remote_runners_share_statistics_and_survive_a_kill(build, sampler):
    config = small(sampler=sampler, num_env_runners=2, num_envs_per_env_runner=2, normalize_observations=True)
    algorithm = build(config.fault_tolerance(delay_between_env_runner_restarts_s=0))
    group = algorithm.env_runner_group

    def states():
        return group.foreach_env_runner(lambda runner: runner.module["act"].get_state(), local_env_runner=False)

    _, rollouts = train_once(algorithm)
    observations = np.concatenate([rollout.board[rollout.valid][:, :4] for rollout in rollouts])
    assert len(states()) == 2
    for state in states():
        np.testing.assert_allclose(state["model.standardiser.mean"][:4], observations.mean(axis=0), atol=1e-6)

    ray.kill(group._worker_manager.actors()[1], no_restart=False)
    steps = [algorithm.train()["num_env_steps_sampled_lifetime"] for _ in range(3)]
    assert (np.diff(steps) >= 64).all()
    deadline = time.monotonic() + 120
    while group.num_healthy_remote_env_runners() < 2 and time.monotonic() < deadline:
        algorithm.train()
    own = CoagentPolicy.from_algorithm(algorithm).models["act"].body.layers[0].weight.detach().numpy()
    assert [(state["model.body.layers.0.weight"] == own).all() for state in states()] == [True, True]


@pytest.mark.slow
@pytest.mark.contract
@pytest.mark.exact_streams
def test_two_learners_give_one_learners_update_even_with_a_rare_coagent(build):
    rare = {"inputs": ["obs"], "output": 3, "execute": 0, "execute_first": True}
    network = Network({"rare": rare, "act": {"inputs": ["obs", "rare"]}}, "act")
    settings = {
        "env_config": {"rewards": np.sin(np.arange(100)).tolist()},
        "num_envs_per_env_runner": 1,
        "grad_clip": 0.5,
    }
    config = small(toy("Script"), network, optimizer={"type": "sgd", "momentum": 0.5}, lr=0.01, **settings)
    with runner_of(config.copy()) as runner:
        batch = runner.collect()
    assert batch[0].executed["rare"].sum() == 1  # so one learner's share lacks it

    one, two = build(config), build(config.copy(copy_frozen=False).learners(num_learners=2))
    assert_only_loopback()  # without `private_rendezvous`, the first learner listens on every interface
    two.learner_group.set_weights(one.learner_group.get_weights())
    before, batch[0].drawn_by = weights(one), weights_in(one.env_runner)
    for algorithm in (one, two):
        algorithm._collect = lambda: batch
        algorithm.metrics.log_value(("env_runners", "num_env_steps_sampled_lifetime"), 64, reduce="lifetime_sum")
        results = algorithm.train()["learners"]
        assert (results["rare"]["num_module_steps_trained"], results["act"]["num_module_steps_trained"]) == (1, 64)
    for name, after in weights(one).items():
        assert np.abs(after - before[name]).max() > 1e-4
        np.testing.assert_allclose(weights(two)[name], after, atol=2e-6)
    replicas = two.learner_group.foreach_learner(lambda learner: list(learner.models["rare"].parameters()))
    assert all(map(torch.equal, *(replica.get() for replica in replicas)))


CLUSTER = """
import json, sys, ray
from ray.cluster_utils import Cluster
from coagent_rllib.rllib.local import local_settings
from tests.sockets import assert_only_loopback

with local_settings():
    cluster = Cluster()
    nodes = [cluster.add_node(num_cpus=1, object_store_memory=2**27, node_ip_address="127.0.0.1", **extra)
             for extra in ({"include_dashboard": False}, {"resources": {"far": 1}})]
    try:
        from coagent_rllib.cli.main import main
        from coagent_rllib.rllib.drivers.trainer import AlgorithmTrainer

        close, homes = AlgorithmTrainer.close, []
        def noting(self):
            where = lambda runner: ray.get_runtime_context().get_node_id()
            homes.extend(self.algorithm.env_runner_group.foreach_env_runner(where, local_env_runner=False))
            close(self)
        AlgorithmTrainer.close = noting
        code = main(["train", "gridworld-paper", "--address", cluster.address, "--out", sys.argv[1], "--json",
                     "--set", "config.num_env_runners=2"])

        from tests.policy.test_realtime import NONE, relay, until
        if not ray.is_initialized():
            ray.init(address=cluster.address)
        far = nodes[1].node_id
        policy = relay(lambda inputs: int(ray.get_runtime_context().get_node_id() == far))
        with policy.realtime(50, {"plan": {"ray": {"resources": {"far": 1}}}}, timeout=60) as running:
            is_far = until(running, 0, lambda action: action != NONE)[-1]
        assert_only_loopback()
        print(json.dumps({"code": code, "nodes": len(set(homes)), "worker is far": is_far}))
    finally:
        ray.shutdown()
        cluster.shutdown()
"""


@pytest.mark.slow
def test_training_and_a_worker_on_the_clock_join_a_cluster_of_two_nodes(tmp_path):
    done = subprocess.run(
        [sys.executable, "-c", CLUSTER, tmp_path / "run"], capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stderr
    *before, cluster = done.stdout.splitlines()
    assert json.loads(cluster) == {"code": 0, "nodes": 2, "worker is far": 1}, done.stderr
    assert json.loads(before[-1])["stopped_by"] == "return"


def test_a_remote_evaluation_runner_runs_beside_training(build):
    config = small(
        toy("Fork"), evaluation_interval=1, evaluation_num_env_runners=1, evaluation_parallel_to_training=True
    )
    evaluated = build(config).train()["evaluation"]["env_runners"]
    assert (evaluated["num_episodes"], evaluated["episode_len_mean"]) == pytest.approx((10, 2))
