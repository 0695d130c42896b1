"""The `search` section: which keys to vary, and over what."""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from coagent_rllib.errors import CoagentError, brief, located
from coagent_rllib.experiment.files.stop import GOALS
from coagent_rllib.parsing import limits, values

_KINDS = ("grid", "choice", "uniform", "loguniform", "randint")
_SECTIONS = ("config", "network", "env_config")
_MOST_TRIALS = 10_000


@dataclass(frozen=True)
class Dimension:
    kind: str
    values: tuple[Any, ...]  # the choices, or the two ends

    @classmethod
    def read(cls, data: Any) -> "Dimension":
        given = {"grid": data} if isinstance(data, list) else values.mapping(data, "a search dimension", _KINDS)
        if len(given) != 1:
            raise CoagentError(f"give one of {', '.join(_KINDS)}, as in {{grid: [2, 4]}}.")
        ((kind, listed),) = given.items()
        entries = values.items(listed, kind)
        if kind in ("grid", "choice"):
            if not entries:
                raise CoagentError(f"{kind} is empty. List at least one value.")
            return cls(kind, entries)
        read: Any = values.whole if kind == "randint" else values.number
        ends = tuple(read(end, kind, -1e15, 1e15) for end in entries)
        if len(ends) != 2 or ends[0] >= ends[1] or (kind == "loguniform" and ends[0] <= 0):
            bound = " above 0" if kind == "loguniform" else ""
            raise CoagentError(f"{kind} needs a low end{bound} and a higher one, but is {brief(listed)}.")
        return cls(kind, ends)

    def draw(self, rng: np.random.Generator) -> Any:
        if self.kind in ("grid", "choice"):
            return self.values[rng.integers(len(self.values))]
        if self.kind == "randint":
            return int(rng.integers(self.values[0], self.values[1]))
        if self.kind == "uniform":
            return float(rng.uniform(*self.values))
        return math.exp(rng.uniform(*np.log(self.values)))

    def nudge(self, value: Any, rng: np.random.Generator) -> Any:
        """Mutates a value for PBT: a fifth up or down within the range, or one time in four a new draw."""
        if self.kind in ("grid", "choice") or rng.random() < 0.25:
            return self.draw(rng)
        nudged = float(np.clip(value * rng.choice([0.8, 1.2]), *self.values))
        return min(round(nudged), self.values[1] - 1) if self.kind == "randint" else nudged


@dataclass(frozen=True)
class Search:
    space: dict[str, Dimension]  # by dotted key
    samples: int  # draws for each point of the grid
    scheduler: str
    metric: str | None

    @classmethod
    def read(cls, data: Any) -> "Search | None":
        with located("search"):
            given = values.mapping(data, "search", ("space", "samples", "scheduler", "metric"))
            if not (given := {key: value for key, value in given.items() if value is not None}):
                return None
            with located("space"):
                space = _read_space(given.get("space"))
            gridded = all(dimension.kind == "grid" for dimension in space.values())
            search = cls(
                space,
                values.whole(given.get("samples", 1 if gridded else 8), "samples", 1),
                values.choice(given.get("scheduler", "none"), "scheduler", ("none", "asha", "pbt")),
                values.choice(given["metric"], "metric", GOALS) if "metric" in given else None,
            )
            trials = search.samples * math.prod(len(d.values) for d in space.values() if d.kind == "grid")
            limits.require_within(trials, _MOST_TRIALS, "trials", "Use 'choice' in place of 'grid'.")
            if search.scheduler == "pbt" and (fixed := [key for key in space if not key.startswith("config.")]):
                raise CoagentError(
                    f"pbt copies weights between trials, so it can vary only keys under config, not {fixed[0]!r}. "
                    "Use asha.",
                    ("scheduler",),
                )
            return search

    def candidates(self, seed: int) -> list[dict[str, Any]]:
        """Returns the values of each trial, by dotted key."""
        rng = np.random.default_rng(seed)
        grid = {key: dimension.values for key, dimension in self.space.items() if dimension.kind == "grid"}
        points = [dict(zip(grid, point, strict=True)) for point in itertools.product(*grid.values())]
        return [
            {key: point[key] if key in point else dimension.draw(rng) for key, dimension in self.space.items()}
            for _ in range(self.samples)
            for point in points
        ]


def _read_space(data: Any) -> dict[str, Dimension]:
    space = {}
    for key, dimension in values.mapping(data, "space").items():
        with located(str(key), label=brief(key)):
            values.choice(str(key).partition(".")[0], "its first part", _SECTIONS)
            space[key] = Dimension.read(dimension)
    if not space:
        raise CoagentError("search needs a space, such as 'space: {config.lr: {loguniform: [1e-4, 1e-2]}}'.")
    return space
