"""What the clock's workers do. Each function runs once in a worker, and returns what answers its requests."""

import copy
import pickle
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from coagent_rllib.engine.functions import FunctionCall
from coagent_rllib.engine.realtime.execution import Result

Answer = Callable[[Mapping[str, Any]], Result]


def calling(function: FunctionCall) -> Answer:
    """A request has the function's `inputs`."""
    own = copy.copy(function)  # which makes an instance of its own, even in a thread
    _ = own.function
    return lambda request: Result(own(request["inputs"], 1))


def drawing(model: Any) -> Answer:
    """A request has the model's `inputs`, a `seed` from 0 to 1 or None for greedy, and any `state` and new `model`."""
    step = model.sampling_step(one_row=True)
    empty = model.blueprint.initial_state(1)

    def answer(request: Mapping[str, Any]) -> Result:
        nonlocal step
        if "model" in request:
            step = pickle.loads(request["model"]).sampling_step(one_row=True)
        logits, state = step(request["inputs"], request.get("state", empty))
        rng = None if request["seed"] is None else np.random.default_rng(int(request["seed"] * 2**53))
        return Result(np.array(model.distribution.draw(logits, rng)), logits.copy(), state.copy())  # of reused buffers

    return answer
