"""Small configs, and ways to look at what they sample and learn."""

from contextlib import contextmanager

import numpy as np

from coagent_rllib import CoagentPolicy, architectures
from coagent_rllib.rllib import CoagentPPOConfig
from coagent_rllib.rllib.runners.samples import rollouts_of

GRID = "coagent_envs/Gridworld-v0"
OPTION_CRITIC = architectures.option_critic(2, model={"hidden": [8]})


def toy(name):
    return f"tests.toy_envs:{name}-v0"


def small(env="CartPole-v1", network=OPTION_CRITIC, sampler="vector", kind=CoagentPPOConfig, **settings):
    defaults = {"seed": 0, "num_envs_per_env_runner": 4, "train_batch_size_per_learner": 64, "log_sys_usage": False}
    if not kind.plain_gradient:
        defaults |= {"minibatch_size": 32, "num_epochs": 2}
    return kind().environment(env).coagents(network=network, sampler=sampler).update_from_dict(defaults | settings)


@contextmanager
def runner_of(config, **arguments):
    """A runner on its own, which needs no Ray."""
    config.validate()
    runner = config.env_runner_cls(config, **arguments)
    runner.wiring = runner.module.model_config["wiring"]
    runner.rollouts = lambda **amount: rollouts_of(runner.sample(**amount), runner.wiring, None)
    try:
        yield runner
    finally:
        runner.stop()


def weights(algorithm):
    """By policy, its parameters as one flat array."""
    models = CoagentPolicy.from_algorithm(algorithm).models
    return {name: np.concatenate([p.detach().numpy().ravel() for p in m.parameters()]) for name, m in models.items()}


def train_once(algorithm):
    """Returns how far each policy moved, and the rollouts that moved it."""
    before, collect, seen = weights(algorithm), algorithm._collect, []
    algorithm._collect = lambda: seen.extend(collect()) or seen
    algorithm.train()
    del algorithm._collect
    wiring = algorithm.env_runner.module.model_config["wiring"]
    moved = {name: after.astype(float) - before[name] for name, after in weights(algorithm).items()}
    return moved, rollouts_of(seen, wiring, None)


def mean_return(results):
    return results["env_runners"]["episode_return_mean"]


def learns(algorithm, goal, iterations):
    """Whether the mean over the last 100 episodes reaches `goal`."""
    for _ in range(iterations):
        results = algorithm.train()
        if results["env_runners"]["num_episodes_lifetime"] >= 100 and mean_return(results) >= goal:
            return True
    return False
