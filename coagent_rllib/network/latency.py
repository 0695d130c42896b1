"""Describes how many atomic steps pass between a coagent's start and the delivery of its output."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from coagent_rllib.errors import CoagentError, brief
from coagent_rllib.network.signal import Signal
from coagent_rllib.parsing import limits, values

_PER = ("execution", "episode")


@dataclass(frozen=True)
class Latency:
    """Lies from `low` to `high`: evenly, or with the `listed` probability for each number from 0.

    It is drawn for each execution, or once `per_episode`. With a `signal`, the env gives it instead.
    """

    low: int
    high: int
    listed: tuple[float, ...] | None = None
    per_episode: bool = False
    signal: Signal | None = None

    @classmethod
    def read(cls, data: Any) -> "Latency":
        if isinstance(data, Latency):
            return data
        if not isinstance(data, Mapping):
            try:
                steps = values.whole(data, "latency", 0, limits.LATENCY)
            except CoagentError as error:
                fix = "It counts atomic steps. For a range, write {low: 2, high: 6}."
                raise CoagentError(f"{error} {fix}", error.path) from None
            return cls(steps, steps)
        data = values.mapping(data, "latency", ("low", "high", "probabilities", "per", "info", "key"))
        if data.keys() & {"info", "key"}:
            return cls(0, limits.LATENCY, signal=Signal.read(data, "latency"))
        per = values.choice(data.pop("per", _PER[0]), "per", _PER)
        return replace(cls._read_distribution(data), per_episode=per == "episode")

    @classmethod
    def _read_distribution(cls, data: Mapping[str, Any]) -> "Latency":
        if data.keys() == {"low", "high"}:
            low = values.whole(data["low"], "low", 0, limits.LATENCY)
            return cls(low, values.whole(data["high"], "high", low, limits.LATENCY))
        if data.keys() != {"probabilities"}:
            raise CoagentError(f"latency needs both 'low' and 'high', or else 'probabilities', but is {brief(data)}.")
        listed = values.array(data["probabilities"], "probabilities")
        if listed.ndim != 1 or (listed < 0).any() or abs(listed.sum() - 1) > 1e-6:
            raise CoagentError(
                f"latency must list the probabilities of 0, 1, 2, ... steps, which add up to 1, but lists "
                f"{brief(data['probabilities'])}.",
                ("probabilities",),
            )
        limits.require_within(len(listed) - 1, limits.LATENCY, "steps of latency", "List fewer.")
        possible = np.flatnonzero(listed)
        return cls(int(possible[0]), int(possible[-1]), tuple(listed.tolist()))

    def to_data(self) -> Any:
        if self.signal is not None:
            return self.signal.to_data()
        per = {"per": "episode"} if self.per_episode else {}
        if self.listed is not None:
            return {"probabilities": list(self.listed), **per}
        return self.low if self.low == self.high else {"low": self.low, "high": self.high, **per}

    @property
    def known_ahead(self) -> bool:
        """Whether it varies, and yet is settled before an execution starts."""
        return self.signal is not None or (self.per_episode and self.low < self.high)

    @property
    def typical(self) -> int:
        """Its mean, in whole steps. That of a signal is unknown, and counts as 0."""
        return 0 if self.signal else round(float(self.probabilities @ np.arange(self.high + 1)))

    def __bool__(self) -> bool:
        return self.high > 0

    def __str__(self) -> str:
        if self.signal is not None:
            return str(self.signal)
        if self.low == self.high:
            return f"{self.low:,}"
        return f"{self.low:,} to {self.high:,}" + (" by episode" if self.per_episode else "")

    @cached_property
    def probabilities(self) -> np.ndarray:
        """Those of 0 to `high` steps."""
        weights = np.arange(self.high + 1) >= self.low if self.listed is None else np.array(self.listed)
        return weights[: self.high + 1] / weights.sum()

    @cached_property
    def _bounds(self) -> np.ndarray:
        return self.probabilities.cumsum()[:-1]

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray | int:
        if self.low == self.high:
            return self.low
        return self._bounds.searchsorted(rng.random(count), side="right")
