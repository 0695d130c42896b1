"""Runs a trained policy, without Ray."""

from collections.abc import Callable, Mapping
from contextlib import closing, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from coagent_rllib.engine.evaluation import ENDLESS, Totals, limited, play_episodes
from coagent_rllib.engine.stepper import Chooser, Stepper
from coagent_rllib.errors import CoagentError, brief, warn
from coagent_rllib.experiment.runs.trained_env import TrainedEnv
from coagent_rllib.learning.models.threads import limited_threads
from coagent_rllib.network.layout.wiring import Wiring
from coagent_rllib.own_files import AUTHOR
from coagent_rllib.policy.trained import CoagentPolicy, as_seen_by, filtered_chooser
from coagent_rllib.simulators.copies import env_seeds
from coagent_rllib.simulators.imports import missing
from coagent_rllib.simulators.vector_envs import CopyPlan, Maker, one_copy

_MOST_FRAMES = 1_000


def env_of(policy: CoagentPolicy, settings: Mapping[str, Any] | None = None) -> gym.Env:
    """Makes one copy of the env that the policy was trained on, with a time limit."""
    env = TrainedEnv.of(policy)
    return one_copy(partial(limited, env.maker(**(settings or {}))), env.name, env.copies.apart(env.name))


def play(
    make_env: Maker,
    wiring: Wiring,
    make_chooser: Callable[[Any], Chooser],
    episodes: int,
    seed: int,
    copies: CopyPlan | None = None,
    name: str = "the env",
    max_steps: int | None = None,
    stepper: Stepper | None = None,
) -> Totals:
    """Plays episodes whose env seeds depend on `seed` alone, so that every policy meets the same starts."""
    make = partial(limited, make_env, max_steps)
    seeds = env_seeds(seed, episodes)
    with limited_threads(1):
        return play_episodes(make, copies or CopyPlan(), wiring, make_chooser, seeds, name=name, stepper=stepper)


def decisions(totals: Totals, wiring: Wiring) -> float:
    """Counts the executions of acting coagents in an episode."""
    return sum(totals.executions[name] for name in wiring.actions.outputs) / len(totals.returns)


def evaluate(
    policy: CoagentPolicy,
    episodes: int,
    seed: int,
    greedy: bool = False,
    env: TrainedEnv | None = None,
    max_steps: int | None = None,
    hz: float | None = None,
    **clock: Any,
) -> dict[str, Any]:
    """With `hz`, it plays one episode after another on the clock, and adds the clock's report.

    `clock` has further arguments of `CoagentPolicy.realtime`.
    """
    wiring = policy.wiring
    nodes = policy.wiring.nodes
    env = env or TrainedEnv.of(policy)
    make = env.maker()
    with nullcontext() if hz is None else policy.realtime(hz, **clock) as running:
        if running:
            running.stepper.greedy = greedy
        totals = play(
            lambda: as_seen_by(policy, make()),
            running.stepper.wiring if running else wiring,
            lambda rng: filtered_chooser(
                policy.acting_models, policy.connectors, None if greedy else rng, bool(running)
            ),
            episodes,
            seed,
            env.copies,
            env.name,
            max_steps,
            running.stepper if running else None,
        )
    if totals.cut:
        why = "as --max-steps asks" if max_steps else f"since {env.name} shows no time limit. Raise it with --max-steps"
        warn(f"{totals.cut} of {episodes} episodes were cut after {max_steps or ENDLESS:,} env steps, {why}.")
    steps = int(totals.lengths.sum()) * wiring.network.substeps
    counts = totals.executions
    return {
        "return": float(totals.returns.mean()),
        "returns": totals.returns.tolist(),
        "agent_returns": {str(agent): earned / episodes for agent, earned in totals.agent_returns.items()},
        "lengths": totals.lengths.tolist(),
        "cut": totals.cut,
        "execution_rate": {name: count / (steps * nodes[name].units) for name, count in counts.items()},
        "decisions": decisions(totals, wiring),
        "multiply_adds": sum(
            counts[name] * policy.acting_models[n.policy].multiply_adds() for name, n in wiring.learners.items()
        )
        / episodes,
        **(running.report() if running else {}),
        **({"recording": str(running.recording)} if running and running.recording else {}),
    }


def record(
    policy: CoagentPolicy, file: Path, seed: int, greedy: bool = False, trained: TrainedEnv | None = None
) -> None:
    """Writes one episode as a GIF."""
    with closing((trained or TrainedEnv.of(policy)).one(render_mode="rgb_array")) as env:
        observation, info = env.reset(seed=seed)
        policy.reset(seed)
        frames = [_frame(env)]
        over = False
        reward: Any = None
        while not over and len(frames) < _MOST_FRAMES:
            action = policy.act(observation, info, greedy=greedy, reward=reward)
            observation, reward, terminated, truncated, info = env.step(action)
            frames.append(_frame(env))
            over = terminated or truncated
        if not over:
            warn(f"the video ends after {_MOST_FRAMES:,} frames, before its episode does.")
        milliseconds = max(20, round(1000 / env.metadata.get("render_fps", 10)))  # viewers slow down shorter frames
    file.parent.mkdir(parents=True, exist_ok=True)
    frames[0].save(file, "GIF", save_all=True, append_images=frames[1:], duration=milliseconds, loop=0, comment=AUTHOR)


def _frame(env: gym.Env) -> Any:
    from PIL import Image  # which a device need not have

    try:
        frame: Any = env.render()
    except gym.error.DependencyNotInstalled as error:
        raise missing(error.__cause__) if isinstance(error.__cause__, ImportError) else error from None
    except NotImplementedError:
        frame = None
    if not isinstance(frame, np.ndarray):
        raise CoagentError(f"--video needs an env that renders 'rgb_array', but this one gave {brief(frame)}.")
    return Image.fromarray(frame).quantize(method=Image.Quantize.FASTOCTREE)
