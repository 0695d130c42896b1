"""Schedules whose points are shares of the run, as in [[0, 1e-3], ["50%", 1e-3], ["100%", 0]]."""

from typing import Any

from coagent_rllib.errors import CoagentError, brief, warn
from coagent_rllib.parsing import values


def is_share(point: Any) -> bool:
    return isinstance(point, str) and point.strip().endswith("%")


def percent(point: str, key: str) -> float:
    return values.number(point.strip().removesuffix("%").strip(), key, 0, 100)


def in_env_steps(schedule: Any, total: int | None, key: str) -> Any:
    """Converts a schedule's shares of `total` env steps. Anything else comes back as it is."""
    if not isinstance(schedule, list | tuple) or not any(_has_share(pair) for pair in schedule):
        return schedule
    if total is None:
        warn(
            f"{key} follows shares of a run whose length is not known, so it keeps its first value. "
            "Set stop.env_steps or total_env_steps."
        )
        return schedule[0][1]
    points: list[list[Any]] = []
    for point, level in schedule:
        steps = round(percent(point, key) / 100 * total) if is_share(point) else point
        if points and steps < points[-1][0] and not is_share(point):
            raise CoagentError(
                f"{key} is {brief(schedule)}, which is out of order in a run of {total:,} steps.", (key,)
            )
        points.append([max(steps, points[-1][0] + 1) if points else steps, level])
    return points


def _has_share(pair: Any) -> bool:
    return isinstance(pair, list | tuple) and len(pair) == 2 and is_share(pair[0])
