"""The peers of the recurrent tuned configs: a frame stack, RecurrentPPO, and a flat GRU on the long T-maze.

`python -m benchmarks.learning.recall ARM [NAME...]` takes one of `stack`, `recurrent_ppo` and `far`, and only those
configs.
"""

import sys
import time

import numpy as np
from torch import nn

from benchmarks.runs import HAND_TUNED, evaluated, shown, trained
from benchmarks.speed.recurrent import recurrent_ppo
from coagent_rllib import CoagentPolicy
from coagent_rllib.experiment.files.experiment import Experiment
from coagent_rllib.experiment.runs.evaluation import evaluate
from coagent_rllib.experiment.runs.trainers import plan

SEEDS, FRAMES = range(500, 503), 4
CONFIGS = ("cartpole-blind-gru", "repeat-previous-gru", "pendulum-blind-gru")
# RL Zoo's tuned copies, env steps and settings.
_PENDULUM = {"learning_rate": 1e-3, "n_steps": 1024, "gamma": 0.9, "use_sde": True, "sde_sample_freq": 4}
_PENDULUM["policy_kwargs"] = {"enable_critic_lstm": True, "ortho_init": False, "activation_fn": nn.ReLU}
ZOO = {"pendulum-blind-gru": (4, 100_000, _PENDULUM)}
SLOW = "tmaze-slow-gru"
# The same GRU on every step. Its gradient reaches the cue, and its batches are smaller, so that it updates often.
FLAT = ("network.coagents.act.execute=1", "config.model_config.max_seq_len=1001", "config.num_envs_per_env_runner=32")
FLAT += ("config.train_batch_size_per_learner=32_000", "config.minibatch_size=32_000")


def stack(name: str, seed: int) -> float:
    wrappers = [*Experiment.load(name).wrappers, {"FrameStackObservation": {"stack_size": FRAMES}}]
    changes = f"wrappers={wrappers}", "network.coagents.act.model=mlp", "config.model_config={}"
    return evaluated(name, seed, HAND_TUNED, *changes).result


def of_sb3(name: str, seed: int) -> float:
    """Trains RecurrentPPO, with its default of an LSTM for the critic, on our settings or the Zoo's."""
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.evaluation import evaluate_policy
    from stable_baselines3.common.vec_env import VecNormalize

    experiment = Experiment.load(name, [HAND_TUNED])
    ours, copies, steps = plan(experiment).settings, experiment.copies.size, int(experiment.stop["env_steps"])
    settings = {
        "learning_rate": lambda left: ours["lr"][0][1] * max(left, 0),
        "n_steps": ours["train_batch_size_per_learner"] // copies,
        "batch_size": ours["minibatch_size"],
        "n_epochs": ours["num_epochs"],
        "gamma": ours["gamma"],
        "gae_lambda": ours["lambda_"],
        "policy_kwargs": {"enable_critic_lstm": True},
    }
    copies, steps, settings = ZOO.get(name, (copies, steps, settings))
    envs = make_vec_env(experiment.make_env, copies, seed)
    envs = VecNormalize(envs, norm_obs=bool(experiment.wrappers), gamma=settings["gamma"])
    model = recurrent_ppo(envs, seed=seed, **settings).learn(steps)
    envs.training = False
    return float(evaluate_policy(model, envs, 64, deterministic=name in ZOO)[0])


def far(seed: int) -> None:
    """Trains the slow GRU to its goal, and then the flat one for as long."""

    def run(*changes: str) -> tuple[float, int, float, float]:
        start = time.process_time(), time.monotonic()
        with trained(SLOW, seed, *changes) as found:
            share = (time.process_time() - start[0]) / (time.monotonic() - start[1])  # of a core
            result = evaluate(CoagentPolicy.load(found["out"]), 200, seed)["return"]
        return result, found["env_steps"], found["seconds"] * share, found["seconds"]

    slow = run()
    for arm, (result, steps, seconds, _) in {"slow": slow, "flat": run(*FLAT, f"stop={{seconds: {slow[3]}}}")}.items():
        print(f"{SLOW}, seed {seed}, {arm}: {result:.3f} after {steps:,} env steps and {seconds:.1f} CPU s", flush=True)


def main(arguments: list[str] | None = None) -> int:
    arms, names = (arguments or [])[:1] or ["stack", "recurrent_ppo", "far"], (arguments or [])[1:] or CONFIGS
    for arm, measure in {"stack": stack, "recurrent_ppo": of_sb3}.items():
        for name in names if arm in arms else ():
            start, returns = time.process_time(), [measure(name, seed) for seed in SEEDS]
            seconds = (time.process_time() - start) / len(SEEDS)
            print(f"{name}, {arm}: {shown(returns)} in {seconds:.0f} CPU s; by seed {np.round(returns, 2)}", flush=True)
    for seed in range(500, 505) if "far" in arms else ():
        far(seed)
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
