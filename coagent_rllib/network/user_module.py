"""Builds a user's RLModule, which is known by its methods and not by Ray, and measures its state."""

import copy
import dataclasses
import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Space


def build_rl_module(given: Any, width: int, input_space: Space | None, output_space: Space) -> Any:
    """Builds an RLModule from its spec or its class. Without `input_space`, it reads the flat vector."""
    seen = Box(-np.inf, np.inf, (width,)) if input_space is None else input_space
    spaces: dict[str, Any] = {"observation_space": seen, "action_space": output_space}
    if not hasattr(given, "module_class"):
        return given(**spaces, model_config={})
    # RLlib's catalogs write into the model_config that they get.
    return dataclasses.replace(
        given, **spaces, inference_only=False, model_config=copy.copy(given.model_config)
    ).build()


def user_state_size(given: Any, width: int, input_space: Space | None, output_space: Space) -> int:
    """Counts the numbers in a module's state. One that cannot be built has none, and gets its error elsewhere."""
    first_state = getattr(getattr(given, "module_class", given), "get_initial_state", None)
    if first_state is None or first_state.__qualname__ == "RLModule.get_initial_state":
        return 0
    if hasattr(first_state, "__self__"):
        return _size(first_state())
    for space in (None, input_space):
        with suppress(Exception), unlogged():  # a user's module can raise anything
            return _size(build_rl_module(given, width, space, output_space).get_initial_state())
    return 0


def _size(state: Any) -> int:
    if isinstance(state, Mapping | list | tuple):
        return sum(map(_size, state.values() if isinstance(state, Mapping) else state))
    return int(np.prod(np.shape(state)))


@contextmanager
def unlogged() -> Iterator[None]:
    """Hides what RLlib logs of a module that does not fit a space, while that is only being tried."""
    before = logging.root.manager.disable
    logging.disable(max(before, logging.WARNING))
    try:
        yield
    finally:
        logging.disable(before)
