"""Imports and calls the functions of coagents that learn nothing."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import Space

from coagent_rllib.engine.answers import AnswerReader
from coagent_rllib.errors import CoagentError, FunctionError, brief, suggest
from coagent_rllib.network.layout.node import Node
from coagent_rllib.network.layout.wiring import Wiring
from coagent_rllib.network.sections import about
from coagent_rllib.parsing.spaces import pick
from coagent_rllib.simulators import imports
from coagent_rllib.simulators.call_monitor import CallMonitor


class FunctionCall:
    """Maps batches of inputs, by name, to raw outputs [B, 1, components]. The first call imports the function."""

    def __init__(self, wiring: Wiring, node: Node) -> None:
        self.name, self._given, self.batched = node.name, node.coagent.function, node.coagent.batched
        self._reader = AnswerReader(wiring, node)
        self._spaces = {source: wiring.space_of(source) for source in node.coagent.inputs}

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key not in ("function", "_monitor")}

    def imported(self) -> Callable[..., Any]:
        assert self._given is not None
        with about(self.name):
            return imported_function(self._given) if isinstance(self._given, str) else self._given

    @cached_property
    def function(self) -> Callable[[dict[str, Any]], Any]:
        """The function, or a warmed-up instance of a class whose instances can be called."""
        found = self.imported()
        if not (isinstance(found, type) and "__call__" in dir(found)):
            return found
        instance = self._guarded(f"{found.__name__}()", found)
        if hasattr(instance, "warm_up"):
            self._guarded("warm_up()", instance.warm_up)
        return instance

    @cached_property
    def _monitor(self) -> CallMonitor:
        return CallMonitor(f"coagent {self.name!r}")

    def __call__(self, inputs: Mapping[str, Any], count: int) -> np.ndarray:
        if self.batched:
            return self._reader.raw(self._call(dict(inputs)), (count,))[:, None]
        each = (
            {source: _one(space, inputs[source], row) for source, space in self._spaces.items()} for row in range(count)
        )
        return np.array([self._reader.raw(self._call(own), ()) for own in each])[:, None]

    def _call(self, inputs: dict[str, Any]) -> Any:
        return self._guarded("its function", self.function, inputs)

    def _guarded(self, what: str, call: Callable[..., Any], *inputs: Any) -> Any:
        self._monitor.running = [what]
        try:
            return call(*inputs)
        except (Exception, SystemExit) as error:
            shown = f" Its inputs were {brief(inputs[0])}." if inputs else ""
            raise FunctionError(
                f"coagent {self.name!r}: {what} raised {type(error).__name__}: {error}.{shown}"
            ) from error
        finally:
            self._monitor.running = None


def require_functions(wiring: Wiring) -> None:
    """Imports every function, so that a wrong name shows before any work is done."""
    for node in wiring.fixed.values():
        FunctionCall(wiring, node).imported()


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
