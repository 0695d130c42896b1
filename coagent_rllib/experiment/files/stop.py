"""When a run ends."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from coagent_rllib.errors import located
from coagent_rllib.parsing import values

WINDOW = 100  # episodes
DEFAULT_ENV_STEPS = 300_000
GOALS = ("return", "length")
_BUDGETS = ("env_steps", "episodes", "seconds")


def read_stop(data: Any) -> dict[str, float]:
    with located("stop"):
        given = {k: v for k, v in values.mapping(data, "stop", (*GOALS, *_BUDGETS)).items() if v is not None}
        stop: dict[str, float] = {}
        for key, value in given.items():
            if key in ("env_steps", "episodes"):
                stop[key] = values.whole(value, key, 1)
            else:
                stop[key] = values.number(value, key) if key == "return" else values.number(value, key, 0)
    return stop or {"env_steps": DEFAULT_ENV_STEPS}


@dataclass
class Progress:
    """How far a run has come. With several `trials` in one batch, counts are those of one."""

    trials: int = 1
    iteration: int = 0
    env_steps: int = 0
    finished: int = 0
    seconds: float = 0.0
    recent: list[list[float]] = field(default_factory=list)  # return and length of the last episodes

    def advance(self, env_steps: int, episodes: np.ndarray, seconds: float) -> None:
        self.iteration += 1
        self.env_steps = env_steps
        self.finished = self.finished + len(episodes)
        self.seconds = self.seconds + seconds
        kept = WINDOW * self.trials
        self.recent = (self.recent + episodes[-kept:].tolist())[-kept:]

    def figures(self) -> dict[str, Any]:
        means = np.mean(self.recent, axis=0).tolist() if self.recent else (None, None)
        counts = self.env_steps, self.finished // self.trials, self.seconds
        return dict(zip((*GOALS, *_BUDGETS), (*means, *counts), strict=True))

    def final_return(self) -> float | None:
        """Averages the last tenth of the episodes, but no more than `return` does."""
        last = self.recent[-math.ceil(self.finished / self.trials / 10) * self.trials :]
        return float(np.mean(last, axis=0)[0]) if last else None

    def met(self, stop: Mapping[str, float]) -> str | None:
        """Returns the key of `stop` that holds. A goal goes before a budget that ran out in the same iteration."""
        figures = self.figures()
        for key in (*GOALS, *_BUDGETS) if figures["episodes"] >= WINDOW else _BUDGETS:
            if key in stop and merit(key, figures[key]) >= merit(key, stop[key]):
                return key
        return None


def merit(metric: str, value: Any) -> Any:
    """Signs a figure so that higher is nearer its stop rule: only a length must fall."""
    return -value if metric == "length" else value
