"""Checks what a coagent's function returns, and turns it into raw components without rounding it."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from gymnasium import Space

from coagent_rllib.errors import FunctionError, brief
from coagent_rllib.network.layout.node import Node
from coagent_rllib.network.layout.outputs import Output
from coagent_rllib.network.layout.wiring import Wiring
from coagent_rllib.parsing.spaces import leaves, reach

_Parts = list[tuple[tuple[Any, ...], Output]]
_MISFITS = (TypeError, ValueError, LookupError, RuntimeError)
_LARGEST_WHOLE = 2**53  # beyond it, float64 skips whole numbers


class AnswerReader:
    """Takes a value of the coagent's output. One that stands for a Dict or a Tuple of the env's may be of that too."""

    def __init__(self, wiring: Wiring, node: Node) -> None:
        self._name, self._forms, self._chunk = node.name, node.forms, node.coagent.chunk
        spaces = [node.forms.single.space]
        if (
            node.coagent.adds_to is None
            and node.coagent.output is None
            and (nested := _part_of_action(wiring, node.name))
        ):
            spaces.insert(0, nested)
        self._space = spaces[0]
        self._layouts = [[(path, Output(leaf)) for path, leaf in leaves(space)] for space in spaces]
        self._in_given = node.forms.by_step.ravel().argsort()

    def raw(self, answer: Any, batch: tuple[int, ...]) -> np.ndarray:
        """Returns raw components [*batch, width]."""
        leading = [(*batch, self._chunk)] if self._chunk > 1 else [batch, (*batch, 1)]
        problem = ""
        for parts in self._layouts:
            if parts[0][0] and isinstance(answer, np.ndarray) and len(self._layouts) > 1:
                continue  # an array's rows could pass for a Tuple's parts
            for axes in leading:
                try:
                    return self._flat(answer, parts, axes).reshape(*batch, -1).take(self._in_given, axis=-1)
                except _MisfitError as error:
                    problem = problem or f" {error}"
                except _MISFITS:
                    continue
        due = f"a chunk of {self._chunk} values" if self._chunk > 1 else "a value"
        if batch:
            due = f"a batch of {batch[0]} " + (f"chunks of {self._chunk} values" if self._chunk > 1 else "values")
        raise FunctionError(
            f"coagent {self._name!r}: its function returned {brief(answer)}, which is not {due} of its output "
            f"{brief(self._space)}.{problem} Change what it returns, or 'output'."
        )

    def _flat(self, answer: Any, parts: _Parts, axes: tuple[int, ...]) -> np.ndarray:
        found = [_components(_part(answer, path, len(axes)), leaf, axes) for path, leaf in parts]
        return np.concatenate(found, axis=-1).astype(self._forms.dtype)


class _MisfitError(Exception):
    """Says, in a sentence, what is wrong with an answer."""


def _part_of_action(wiring: Wiring, name: str) -> Space | None:
    """Returns the env's Dict or Tuple that a coagent gives, itself or through those that add to it."""
    if name in wiring.actions.nested:
        return wiring.actions.nested[name]
    adding = [other for other, node in wiring.nodes.items() if node.coagent.adds_to == name]
    return _part_of_action(wiring, adding[0]) if adding and wiring.nodes[adding[0]].coagent.output is None else None


def _part(answer: Any, path: tuple[Any, ...], axes: int) -> Any:
    """Picks a leaf from a Dict of arrays, or from a list of Dicts."""
    if path and axes and isinstance(answer, list) and not isinstance(answer[0], np.ndarray):
        with suppress(*_MISFITS):
            if isinstance(reach(answer, (0,) * axes), Mapping):
                return [_part(one, path, axes - 1) for one in answer]
    return reach(answer, path)


def _components(value: Any, output: Output, axes: tuple[int, ...]) -> np.ndarray:
    found = np.asarray(value.detach().cpu() if hasattr(value, "detach") else value)
    if found.dtype.kind not in "biuf":
        raise ValueError
    if found.shape not in [(*axes, *output.shape), *([axes, (*axes, 1)] if output.width == 1 else [])]:
        raise _MisfitError(f"It has the shape {found.shape}, where {(*axes, *output.shape)} is due.")
    counts = output.sizes or output.whole
    # In the space's own type, as a float64 at a float32 bound lies just outside it.
    with np.errstate(over="ignore"):
        flat = found.reshape(*axes, -1).astype(np.float64 if counts else output.space.dtype)
        fits = np.isfinite(flat.astype(np.float32)) & (flat >= output.low) & (flat <= output.high)
    if counts and fits.all():
        fits = (flat % 1 == 0) & (np.abs(flat) < _LARGEST_WHOLE)
    if not fits.all():
        raise _MisfitError(f"It holds {flat[~fits][0]:g}.")
    return flat - output.low if output.sizes else flat
