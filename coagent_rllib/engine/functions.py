"""Imports and calls the functions of coagents that learn nothing, and checks what they return."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import Space

from coagent_rllib.errors import CoagentError, FunctionError, brief, suggest
from coagent_rllib.network.coagent import PREV
from coagent_rllib.network.layout.outputs import Output
from coagent_rllib.network.layout.wiring import Node, Wiring
from coagent_rllib.network.sections import about
from coagent_rllib.parsing.spaces import pick, reach
from coagent_rllib.simulators import imports


class FunctionCall:
    """Maps batches of inputs, by name, to raw outputs [B, 1, components]. The first call imports the function."""

    def __init__(self, wiring: Wiring, node: Node) -> None:
        self._name, self._given, self._batched = node.name, node.coagent.function, node.coagent.batched
        self._output = node.output
        self._spaces = {source: _space_of(wiring, source) for source in node.coagent.inputs}

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "function"}

    @cached_property
    def function(self) -> Callable[[dict[str, Any]], Any]:
        assert self._given is not None
        with about(self._name):
            return imported_function(self._given) if isinstance(self._given, str) else self._given

    def prepare(self) -> Callable[[Mapping[str, Any]], tuple[np.ndarray, None]]:
        """Imports the function now. Returns the call for one env, as a worker answers it."""
        _ = self.function
        return lambda inputs: (self(inputs, 1), None)

    def __call__(self, inputs: Mapping[str, Any], count: int) -> np.ndarray:
        if self._batched:
            return self._raw(self._call(dict(inputs)), (count,))[:, None]
        raw = np.empty((count, 1, self._output.width), np.float32)
        for row in range(count):
            own = {source: _one(space, inputs[source], row) for source, space in self._spaces.items()}
            raw[row, 0] = self._raw(self._call(own), ())
        return raw

    def _call(self, inputs: dict[str, Any]) -> Any:
        function = self.function
        try:
            return function(inputs)
        except (Exception, SystemExit) as error:
            raise FunctionError(
                f"coagent {self._name!r}: its function raised {type(error).__name__}: {error}. "
                f"Its inputs were {brief(inputs)}."
            ) from error

    def _raw(self, given: Any, batch: tuple[int, ...]) -> np.ndarray:
        output = self._output
        parts = [(path, leaf) for path, leaf, _ in output.mixed.leaves] if output.mixed else [((), output)]
        try:
            return np.concatenate([_components(reach(given, path), leaf, batch) for path, leaf in parts], axis=-1)
        except (TypeError, ValueError, LookupError, RuntimeError):
            due = f"a batch of {batch[0]} values" if batch else "a value"
            raise FunctionError(
                f"coagent {self._name!r}: its function returned {brief(given)}, which is not {due} of its output "
                f"{brief(output.space)}. Change what it returns, or 'output'."
            ) from None


def rows_in(batch: Any, rows: np.ndarray) -> Any:
    """Copies those rows of a batch, which may be nested."""
    if isinstance(batch, np.ndarray):
        return batch[rows]
    if isinstance(batch, list):
        return [batch[row] for row in rows]
    if isinstance(batch, Mapping):
        return {key: rows_in(part, rows) for key, part in batch.items()}
    return tuple(rows_in(part, rows) for part in batch)


def require_functions(wiring: Wiring) -> None:
    """Imports every function, so that a wrong name shows before any work is done."""
    for node in wiring.fixed.values():
        FunctionCall(wiring, node).prepare()


def _components(value: Any, output: Output, batch: tuple[int, ...]) -> np.ndarray:
    found = np.asarray(value.detach().cpu() if hasattr(value, "detach") else value)
    shapes = [(*batch, *output.shape), *([batch, (*batch, 1)] if output.width == 1 else [])]
    if found.dtype.kind not in "biuf" or found.shape not in shapes:
        raise ValueError
    counts = output.sizes or output.whole
    # In the space's own type, as a float64 at a float32 bound lies just outside it.
    with np.errstate(over="ignore"):
        flat = found.reshape(*batch, -1).astype(np.float64 if counts else output.space.dtype)
        if not (np.isfinite(flat.astype(np.float32)) & (flat >= output.low) & (flat <= output.high)).all():
            raise ValueError
    if counts and (flat % 1).any():
        raise ValueError
    return (flat - output.low if output.sizes else flat).astype(np.float32)


def _space_of(wiring: Wiring, source: str) -> Space | None:
    """Returns the space of an input, or None for a population's outputs and the reward, which are plain arrays."""
    if source in wiring.encoders:
        return wiring.encoders[source].space
    if source in wiring.unencoded:
        return wiring.unencoded[source]
    sender = wiring.nodes.get(source.removesuffix(PREV))
    return sender.output.space if sender and sender.coagent.units is None else None


def _one(space: Space | None, batch: Any, row: int) -> Any:
    if space is not None:
        return pick(space, batch, row)
    if isinstance(batch, np.ndarray):
        return batch[row]
    if isinstance(batch, Mapping):
        return {key: _one(None, part, row) for key, part in batch.items()}
    return tuple(_one(None, part, row) for part in batch)


def imported_function(name: str) -> Callable[..., Any]:
    module, _, path = name.partition(":")
    try:
        found: Any = imports.load(module, getattr(name, "folder", None))
    except ModuleNotFoundError as error:
        raise CoagentError(f"function {str(name)!r}: {imports.missing(error)}", ("function",)) from None
    except Exception as error:
        problem = f"importing it raised {type(error).__name__}: {error}"
        raise CoagentError(f"function {str(name)!r}: {problem}", ("function",)) from error
    for part in path.split("."):
        if not hasattr(found, part):
            known = [key for key in dir(found) if not key.startswith("_")]
            raise CoagentError(f"function {str(name)!r}: there is no {part!r}. {suggest(part, known)}", ("function",))
        found = getattr(found, part)
    if not callable(found):
        raise CoagentError(f"function {str(name)!r} is {brief(found)}, which cannot be called.", ("function",))
    return found
