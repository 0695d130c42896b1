"""Runs a trained policy, without Ray."""

from collections.abc import Callable, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from PIL import Image

from coagent_rllib.engine.copies import env_seeds
from coagent_rllib.engine.evaluation import Totals, play_episodes
from coagent_rllib.engine.stepper import Chooser
from coagent_rllib.errors import CoagentError, brief
from coagent_rllib.learning.models.threads import limited_threads
from coagent_rllib.learning.models.work import multiply_adds
from coagent_rllib.learning.policy.trained import CoagentPolicy, as_seen_by, filtered_chooser
from coagent_rllib.multiagent.imports import missing
from coagent_rllib.multiagent.registry import EnvId, make_env
from coagent_rllib.multiagent.wrappers import read_wrappers
from coagent_rllib.network.wiring import Wiring

ENDLESS = 10_000  # env steps at which an episode is cut, if its env has no time limit
_ENVS = 16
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
    return _limited(env)


def _limited(env: gym.Env) -> gym.Env:
    return env if env.spec and env.spec.max_episode_steps else gym.wrappers.TimeLimit(env, ENDLESS)


def play(
    make_env: Callable[[], gym.Env], wiring: Wiring, make_chooser: Callable[[Any], Chooser], episodes: int, seed: int
) -> Totals:
    """Plays episodes whose env seeds depend on `seed` alone, so that every policy meets the same starts."""
    with limited_threads(1):
        return play_episodes(lambda: _limited(make_env()), _ENVS, wiring, make_chooser, env_seeds(seed, episodes))


def decisions(totals: Totals, wiring: Wiring) -> float:
    """Counts the executions of acting coagents in an episode."""
    return sum(totals.executions[name] for name in wiring.actions.outputs) / len(totals.returns)


def evaluate(policy: CoagentPolicy, episodes: int, seed: int, greedy: bool = False) -> dict[str, Any]:
    wiring, nodes = policy.wiring, policy.wiring.nodes
    totals = play(
        lambda: as_seen_by(policy, env_of(policy)),
        wiring,
        lambda rng: filtered_chooser(policy.models, policy.connectors, None if greedy else rng),
        episodes,
        seed,
    )
    steps, counts = int(totals.lengths.sum()) * wiring.network.substeps, totals.executions
    return {
        "return": float(totals.returns.mean()),
        "returns": totals.returns.tolist(),
        "lengths": totals.lengths.tolist(),
        "execution_rate": {name: count / (steps * nodes[name].units) for name, count in counts.items()},
        "decisions": decisions(totals, wiring),
        "multiply_adds": sum(counts[name] * multiply_adds(policy.models[n.policy]) for name, n in nodes.items())
        / episodes,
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
