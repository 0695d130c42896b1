"""Runs a trained policy, without Ray."""

from collections.abc import Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from PIL import Image

from coagent_rllib.errors import CoagentError, brief
from coagent_rllib.learning.models.threads import limited_threads
from coagent_rllib.learning.models.work import multiply_adds
from coagent_rllib.learning.policy.trained import CoagentPolicy, as_seen_by, filtered_chooser
from coagent_rllib.learning.sampling.sampler import Sampler
from coagent_rllib.learning.sampling.vector_envs import vectorise
from coagent_rllib.multiagent.imports import missing
from coagent_rllib.multiagent.registry import EnvId, make_env
from coagent_rllib.multiagent.wrappers import read_wrappers

ENDLESS = 10_000  # env steps at which an episode is cut, if its env has no time limit
_ENVS = 16
_STEPS_AT_ONCE = 20_000
_MOST_FRAMES = 1_000


def env_of(policy: CoagentPolicy, settings: Mapping[str, Any] | None = None) -> gym.Env:
    """The env that the policy was trained on, with a time limit."""
    if not (policy.trained_on and isinstance(policy.trained_on.get("id"), str)):
        raise CoagentError("this policy was trained on an env with no id. Run it in Python, with CoagentPolicy.load.")
    stored = policy.trained_on
    places = [Path(str(stored.get("folder") or ".")), Path.cwd()]
    env_id = EnvId.among(stored["id"], read_wrappers(stored.get("wrappers")), places)
    try:
        env = make_env(env_id, {**(stored.get("config") or {}), **(settings or {})})
    except CoagentError as error:
        if stored.get("folder") and not env_id.folder:
            raise CoagentError(f"{error} In training, your modules lay in {stored['folder']}.") from None
        raise
    return env if env.spec and env.spec.max_episode_steps else gym.wrappers.TimeLimit(env, ENDLESS)


def evaluate(policy: CoagentPolicy, episodes: int, seed: int, greedy: bool = False) -> dict[str, Any]:
    finished, executions, steps = np.zeros((0, 2)), dict.fromkeys(policy.wiring.nodes, 0.0), 0
    with (
        closing(vectorise([lambda: as_seen_by(policy, env_of(policy))] * min(episodes, _ENVS))) as env,
        limited_threads(1),
    ):
        sampler = Sampler(env, policy.wiring, seed)
        choose = filtered_chooser(policy.models, policy.connectors, None if greedy else sampler.rng)
        while len(finished) < episodes:
            rollout = sampler.episodes(choose, episodes - len(finished), _STEPS_AT_ONCE)
            finished, steps = np.concatenate([finished, rollout.episodes]), steps + int(rollout.valid.sum())
            for name, executed in rollout.executed.items():
                executions[name] += float(executed[rollout.valid].mean(axis=1).sum())
    nodes = policy.wiring.nodes
    each = {name: count * nodes[name].units / len(finished) for name, count in executions.items()}  # in an episode
    return {
        "return": float(finished[:, 0].mean()),
        "returns": finished[:, 0].tolist(),
        "lengths": finished[:, 1].astype(int).tolist(),
        "execution_rate": {name: count / steps for name, count in executions.items()},
        "decisions": sum(each[name] for name in policy.wiring.actions.outputs),
        "multiply_adds": sum(each[name] * multiply_adds(policy.models[n.policy]) for name, n in nodes.items()),
    }


def record(policy: CoagentPolicy, file: Path, seed: int, greedy: bool = False) -> None:
    """Writes one episode as a GIF."""
    with closing(env_of(policy, {"render_mode": "rgb_array"})) as env:
        observation, info = env.reset(seed=seed)
        policy.reset(seed)
        frames, over = [_frame(env)], False
        while not over and len(frames) < _MOST_FRAMES:
            observation, _, terminated, truncated, info = env.step(policy.act(observation, info, greedy=greedy))
            frames.append(_frame(env))
            over = terminated or truncated
        milliseconds = max(20, round(1000 / env.metadata.get("render_fps", 10)))  # viewers slow down shorter frames
    file.parent.mkdir(parents=True, exist_ok=True)
    frames[0].save(file, "GIF", save_all=True, append_images=frames[1:], duration=milliseconds, loop=0)


def _frame(env: gym.Env) -> Image.Image:
    try:
        frame: Any = env.render()
    except gym.error.DependencyNotInstalled as error:
        raise missing(error.__cause__) if isinstance(error.__cause__, ImportError) else error from None
    except NotImplementedError:
        frame = None
    if not isinstance(frame, np.ndarray):
        raise CoagentError(f"--video needs an env that renders 'rgb_array', but this one gave {brief(frame)}.")
    return Image.fromarray(frame).quantize(method=Image.Quantize.FASTOCTREE)
