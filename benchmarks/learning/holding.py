"""Whether an execution budget is kept at any reward scale, and what a held step costs a saved policy."""

import tempfile
from collections.abc import Callable

import gymnasium as gym
import numpy as np

from benchmarks.measure import held, seconds_per_step
from benchmarks.runs import evaluated
from coagent_rllib import Coagent, CoagentPolicy, Network, architectures
from coagent_rllib.engine.stepper import Stepper
from coagent_rllib.learning.models import ModelOptions, build_models, chooser
from coagent_rllib.network.layout.wiring import Wiring

SEEDS, SCALES, ENV_STEPS = range(900, 905), (0.01, 1, 100), 100_000
BUDGETS = {"CartPole-v1": 0.3, "MountainCar-v0": 0.1, "Acrobot-v1": 0.1, "Pendulum-v1": 0.1, "LunarLander-v3": 0.15}
BUDGETS |= {"InvertedPendulum-v5": 0.19, "Hopper-v5": 0.38}
LARGE, ENVS = {"hidden": [512, 512]}, 256
GATES = [32, 32], [32]  # the first is the default


class Scaled(gym.RewardWrapper, gym.utils.RecordConstructorArgs):
    def __init__(self, env: gym.Env, factor: float) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, factor=factor)
        super().__init__(env)
        self.factor = factor

    def reward(self, reward: float) -> float:
        return self.factor * reward


def kept(env: str, scale: float) -> bool:
    settings = [
        f"env={env}",
        f"network.execution_budget={BUDGETS[env]}",
        "config={preset: classic}",
        f"stop={{env_steps: {ENV_STEPS}}}",
    ]
    settings.append(f"wrappers=[{{'benchmarks.learning.holding:Scaled': {{factor: {scale}}}}}]")
    found = [evaluated("pendulum-hold", seed, *settings, env_steps=16_000) for seed in SEEDS]
    used = np.array([one.decisions / one.length / BUDGETS[env] for one in found])
    returns = np.round([one.result / scale for one in found])
    return held(f"most of its budget in {env} × {scale}: {used.round(2)}, returns {returns}", used.max(), at_most=1.1)


def stepping(network: Network) -> tuple[Callable[[], int], Callable[[], int]]:
    """One env through `act`, and many as `evaluate` steps them. The envs themselves are left out."""
    env = gym.make("Pendulum-v1")
    wiring, observation = Wiring(network, env.observation_space, env.action_space), env.reset(seed=0)[0]
    with tempfile.TemporaryDirectory() as folder:
        CoagentPolicy(wiring, build_models(wiring, ModelOptions(normalize_observations=True))).save(folder)
        policy = CoagentPolicy.load(folder)
    stepper, batch = Stepper(wiring, ENVS, np.random.default_rng(0)), np.tile(observation, (ENVS, 1))
    choose = chooser(policy.models, stepper.rng)

    def one() -> int:
        return len([policy.act(observation) for _ in range(2000)])

    def many() -> int:
        for _ in range(100):
            stepper.observe(batch, {})
            stepper.decide(choose)
            stepper.action()
        return 100 * ENVS

    return one, many


def step_time() -> list[bool]:
    networks = [architectures.learned_hold(0.1, model=LARGE, gate_model={"hidden": gate}) for gate in GATES]
    networks.append(Network({"act": Coagent(["obs"], model=LARGE)}, "act"))
    bars = []
    for name, arms in zip(("one env", f"{ENVS} envs"), zip(*map(stepping, networks), strict=True), strict=True):
        *holds, flat = seconds_per_step(dict(enumerate(arms)), rounds=25).values()
        for gate, hold in zip(GATES, holds, strict=True):
            what = f"a step in {name}, with a gate of {gate}: {1e6 * hold:.1f} µs / {1e6 * flat:.1f} µs"
            bars.append(held(what, hold / flat, at_most=1 / 3))
    return bars


def main() -> int:
    return int(not all([*step_time(), *(kept(env, scale) for env in BUDGETS for scale in SCALES)]))
