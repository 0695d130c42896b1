"""Draws a network, and what a trained one does, for `coagent inspect`.

**Pictures**

- `network.png`: coagents take their turns from the top down. A dashed box is an output of the step before, a red dotted
  arrow a `when` trigger, and a stack of boxes a population.
- `timeline.png`: the longest episode. A black mark is an execution, and with a latency a line leads from it to the
  delivery. Box outputs are shown clipped.
- `outputs.png`: how long outputs last, from one execution to the next and from one change to the next. An episode's
  ends cut a stretch too, and a population's units are pooled.
- `options.png`: on a grid, each option's moves and the probability that it is chosen again, computed from the models.
  The observation must be the number of a cell, and `env.unwrapped` must have `layout` (each cell's state, or -1 for a
  wall), `moves` (each action's step in rows and columns) and `goal`. The options must be Discrete, and come from at
  most 6 coagents without units or recurrence.

**The JSON report**

- `coagents`, in order of execution: `name`, `inputs`, `output`, `units`, `execute`, `flag`, `mask`, `execution_cost`,
  `latency`, `concurrency`, `timing`, `model`, `policy`, `parameters`, `acts`, `hindsight` and `why_sampled`.
- `parameters`, without critics; `observation_space`, `action_space`, `substeps`, `duration`; and the `files` written.
- For a run: each episode's `returns`, `lengths` and `elapsed`; `warnings` and `notes`.
- `outputs`, by coagent: `execution_rate`, `steps_between_executions`, `steps_until_change`, and `usage` or, for a Box,
  `mean` and `std`.
- `options`, for each column of the map: `held`, `share`, `policy` by state and move and `termination`.

**Limits.** An episode is cut after 2,000 env steps, or fewer in a large network. The pictures show at most 12 rows of 6
boxes; 120 atomic steps, 32 units and 12 coagents; 10 coagents and 12 bars; and 12 options on 2,500 cells. Printed
tables show 40 coagents, and the JSON has all.
"""

from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from coagent_rllib.analysis.inspection import episodes as recording
from coagent_rllib.analysis.inspection import options as mapping
from coagent_rllib.analysis.inspection.diagram import draw_network
from coagent_rllib.analysis.inspection.option_plot import draw_options
from coagent_rllib.analysis.inspection.table import count_parameters, describe, parameter_counts
from coagent_rllib.analysis.inspection.timeline import draw_timeline
from coagent_rllib.analysis.inspection.usage import Usage, collapses
from coagent_rllib.analysis.inspection.usage_plot import draw_usage
from coagent_rllib.errors import CoagentError, brief
from coagent_rllib.learning.models import ModelOptions
from coagent_rllib.network.layout.wiring import Wiring
from coagent_rllib.own_files import free_name
from coagent_rllib.parsing import values
from coagent_rllib.parsing.spaces import alike
from coagent_rllib.policy.trained import CoagentPolicy, as_seen_by

__all__ = ["inspect_network", "inspect_policy"]


def inspect_network(wiring: Wiring, options: ModelOptions, out: Path) -> dict[str, Any]:
    """Writes network.png into `out`, and returns the table of coagents."""
    return _network(wiring, parameter_counts(wiring, options), out)


def inspect_policy(policy: CoagentPolicy, env: gym.Env, out: Path, *, episodes: int, seed: int) -> dict[str, Any]:
    """Adds to `inspect_network` what the policy does in that many episodes. The policy's own state is left alone."""
    episodes, seed = values.whole(episodes, "episodes", 1), values.whole(seed, "seed", 0)
    wiring = policy.wiring
    env = as_seen_by(policy, env)
    _check_env(wiring, env)
    report = _network(wiring, {name: count_parameters(model) for name, model in policy.models.items()}, out)

    usage = {name: Usage(node, wiring.network.substeps) for name, node in wiring.nodes.items()}
    obstacle = mapping.obstacle(wiring, env) if mapping.is_grid(env) else None
    mapped = mapping.is_grid(env) and obstacle is None
    context = mapping.context(wiring) if mapped else []
    combinations: Counter[tuple[int, ...]] = Counter()
    returns = []
    lengths = []
    elapsed = []
    unfinished = 0
    longest = None

    def take(episode: recording.Episode) -> None:
        nonlocal unfinished, longest
        returns.append(float(episode.rewards.sum()))
        lengths.append(len(episode.rewards))
        elapsed.append(float(episode.durations.sum()))
        unfinished += not episode.finished
        if longest is None or len(episode.rewards) > len(longest.rewards):
            longest = episode
        for name, tally in usage.items():
            tally.add(episode.held[name], episode.executed[name])
        if context:
            held = np.stack([episode.held[name][:, 0, 0] for name in context], 1)
            combinations.update(map(tuple, held.astype(int).tolist()))

    recording.record(policy, env, episodes, seed, take)
    assert longest is not None

    notes = [f"There is no map of options: {obstacle}."] if obstacle else []
    if unfinished:
        notes.append(
            f"{unfinished} of {episodes} episodes had not ended after {max(lengths):,} env steps, and were cut."
        )
    report |= {
        "returns": returns,
        "lengths": lengths,
        "elapsed": elapsed,
        "outputs": {name: tally.summary() for name, tally in usage.items()},
        "warnings": collapses(wiring, usage),
        "notes": notes,
    }
    report["files"] += [
        draw_timeline(wiring, longest, free_name(out / "timeline.png")),
        draw_usage(usage, free_name(out / "outputs.png")),
    ]
    if mapped:
        report["options"] = mapping.option_maps(policy, combinations)
        report["files"].append(draw_options(report["options"], env.unwrapped, free_name(out / "options.png")))
    return report


def _network(wiring: Wiring, parameters: Mapping[str, int], out: Path) -> dict[str, Any]:
    report = describe(wiring, parameters)
    return report | {"files": [draw_network(wiring, report, free_name(out / "network.png"))]}


def _check_env(wiring: Wiring, env: gym.Env) -> None:
    for kind in ("observation_space", "action_space"):
        found, expected = getattr(env, kind), getattr(wiring, kind)
        if not alike(found, expected):
            raise CoagentError(
                f"the env's {kind} is {brief(found)}, but the policy was made for {brief(expected)}. "
                "Use the env and the env_config that it was trained on."
            )
