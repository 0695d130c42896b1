"""One execution of a slow coagent on the clock, from its start to its end."""

import threading
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np


class Result(NamedTuple):
    """What a worker answers. Arrays begin with the axes [1, units]."""

    output: np.ndarray
    logits: np.ndarray | None = None
    state: np.ndarray | None = None  # a recurrent model's next


@dataclass(eq=False)
class Execution:
    request: dict[str, Any]
    place: tuple[np.ndarray, ...]  # its slots in `UnderWay`
    due: np.ndarray  # the atomic step for each, by its latency
    began: int
    submitted: float
    state: np.ndarray | None  # a recurrent model's, which all executions of an episode share
    model: bytes | None  # the pickled weights to draw from, if training has replaced the worker's first
    wanted: bool = True  # until its episode ends
    first_state: np.ndarray | None = None  # what `state` was when its turn came
    result: Result | None = None  # which stays None if it failed
    latency: np.ndarray | None = None  # the atomic steps that it really took, once the loop has its result
    ended: threading.Event = field(default_factory=threading.Event)

    @property
    def is_settled(self) -> bool:
        return self.latency is not None or (self.ended.is_set() and self.result is None)

    def asked(self, known: bytes | None) -> dict[str, Any]:
        """Returns the request for a worker that has the weights `known`."""
        request = dict(self.request)
        if self.state is not None:
            request["state"] = self.first_state = self.state.copy()
        if self.model is not known:
            request["model"] = self.model
        return request

    def take(self, result: Result) -> None:
        self.result = result
        if self.state is not None and result.state is not None:
            self.state[self.place[:2]] = result.state[self.place[:2]]
