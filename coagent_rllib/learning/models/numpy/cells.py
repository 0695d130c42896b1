"""The fast forms of `Cell`, in NumPy, with backpropagation through time in closed form.

Only what depends on the step before is done in the loop over steps. All else is done for all rows at once. A sigmoid
is computed as (1 + tanh(x / 2)) / 2, so that one call serves all gates.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from coagent_rllib.learning.models.numpy.dense import NumpyDense
from coagent_rllib.learning.models.numpy.passes import Backward, Layout, backward_unavailable, product_adder

# Takes the derivative by the outputs. Returns those by the inputs' share of the gates and by the state's share.
_Through = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
_HALF, _ONE = np.array(0.5, np.float32), np.array(1, np.float32)


class NumpyRecurrent:
    """Runs `Recurrent` forward and, with `learning`, backward."""

    def __init__(self, body: Any, learning: bool = False) -> None:
        cell = body.units[0]
        self._body = body
        self._learning = learning
        self._encoder = NumpyDense(cell.encoder, learning)
        self._head = NumpyDense(cell.head, learning, inner=True)
        self._weight = cell.weight.detach().numpy()
        self._size = cell.size
        self._to_weight = product_adder(cell.weight) if learning else None
        self._unroll = _gru if cell.kind == "gru" else _lstm
        # What turns the gates' sums into the arguments of tanh.
        self._scale = np.full(len(self._weight), 0.5, np.float32)
        self._scale[2 * cell.size : 3 * cell.size] = 1
        self._scaled = self._weight.T * self._scale

    def step(self, inputs: np.ndarray, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        logits, _, last = self._run(inputs, state[:, 0], Layout([len(inputs)]))
        return logits, last[:, None]

    def __call__(self, rows: np.ndarray, layout: Layout | None = None) -> tuple[np.ndarray, Backward]:
        layout = layout or Layout([len(rows)])
        return self._run(rows[:, : self._body.width], rows[: layout.counts[0], -self._body.size :], layout)[:2]

    def _run(self, inputs: np.ndarray, first: np.ndarray, layout: Layout) -> tuple[np.ndarray, Backward, np.ndarray]:
        if self._learning:  # the optimiser has moved the weight
            np.multiply(self._weight.T, self._scale, out=self._scaled)
        fed, to_encoder = self._encoder(inputs)
        fed = fed[:, 0]
        fed *= self._scale
        outputs, last, through = self._unroll(fed, first, self._scaled, self._weight, layout.steps())
        found = self._head(outputs)
        logits, to_head = self._body.heads.fast_pick(*found, inputs) if self._body.heads else found

        def backward(gradient: np.ndarray) -> None:
            by_fed, by_own = through(to_head(gradient))
            assert self._to_weight
            self._to_weight(by_own.T, _before(first[:, : self._size], outputs, layout.steps()))
            to_encoder(by_fed)

        return logits, backward if self._learning else backward_unavailable, last


def _before(first: np.ndarray, after: np.ndarray, steps: list[slice]) -> np.ndarray:
    """Returns what each row's step began with."""
    return np.concatenate([first, *(after[a.start : a.start + b.stop - b.start] for a, b in zip(steps, steps[1:]))])  # noqa: B905, RUF007


def _gru(
    fed: np.ndarray, first: np.ndarray, scaled: np.ndarray, weight: np.ndarray, steps: list[slice]
) -> tuple[np.ndarray, np.ndarray, _Through]:
    size = first.shape[1]
    state = first
    gates = np.ascontiguousarray(fed[:, : 2 * size])
    new = np.ascontiguousarray(fed[:, 2 * size :])
    own, outputs = np.empty_like(fed), np.empty_like(new)
    for step in steps:
        state = state[: step.stop - step.start]
        gate = gates[step]
        fresh = new[step]
        output = outputs[step]
        sums = state.dot(scaled, own[step])
        gate += sums[:, : 2 * size]
        np.tanh(gate, gate)
        gate *= _HALF
        gate += _HALF
        fresh += gate[:, :size] * sums[:, 2 * size :]
        np.tanh(fresh, fresh)
        np.subtract(state, fresh, output)
        output *= gate[:, size:]
        output += fresh
        state = output

    def through(gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        reset = np.ascontiguousarray(gates[:, :size])
        keep = np.ascontiguousarray(gates[:, size:])
        renew = _ONE - keep
        by_new = renew * (_ONE - new * new)
        by_own = np.empty((len(new), 3, size), np.float32)  # at first, of each output
        by_own[:, 2] = by_reset = by_new * reset
        by_own[:, 0] = by_reset * own[:, 2 * size :] * (_ONE - reset)
        by_own[:, 1] = (outputs - new) * renew
        flat = by_own.reshape(len(new), -1)
        later = gradient[:0]
        for step in reversed(steps):
            total = gradient[step]
            total[: len(later)] += later
            by_own[step] *= total[:, None]
            if step.start:
                later = flat[step].dot(weight)
                later += total * keep[step]
        by_fed = flat.copy()
        np.multiply(gradient, by_new, by_fed[:, 2 * size :])
        return by_fed, flat

    return outputs, state, through


def _lstm(
    gates: np.ndarray, first: np.ndarray, scaled: np.ndarray, weight: np.ndarray, steps: list[slice]
) -> tuple[np.ndarray, np.ndarray, _Through]:
    size = first.shape[1] // 2
    write, keep, new, show = (gates[:, start : start + size] for start in range(0, 4 * size, size))
    memories, squashed, outputs = np.empty((3, len(gates), size), np.float32)
    output = first[:, :size]
    memory = first[:, size:]
    scale = np.full((len(first), 4 * size), 0.5, np.float32)  # takes tanh to the sigmoid, for all gates but `new`
    scale[:, 2 * size : 3 * size] = 1
    shift = _ONE - scale
    for step in steps:
        count = step.stop - step.start
        gate = gates[step]
        gate += output[:count].dot(scaled)
        np.tanh(gate, gate)
        gate *= scale[:count]
        gate += shift[:count]
        memory = np.multiply(keep[step], memory[:count], memories[step])
        memory += write[step] * new[step]
        output = np.multiply(show[step], np.tanh(memory, squashed[step]), outputs[step])

    def through(gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        flat = _ONE - gates  # at first, the derivative of the memory or the output by each gate's sum
        flat *= gates
        by_gate = flat.reshape(len(gates), 4, size)
        by_gate[:, 0] *= new
        by_gate[:, 1] *= _before(first[:, size:], memories, steps)
        np.multiply(_ONE - new * new, write, by_gate[:, 2])
        by_gate[:, 3] *= squashed
        by_memory = np.subtract(show, outputs * squashed, squashed)
        later = carried = gradient[:0]
        for step in reversed(steps):
            total, kept = gradient[step], by_memory[step]
            total[: len(later)] += later
            kept *= total
            kept[: len(carried)] += carried
            by_gate[step, :3] *= kept[:, None]
            by_gate[step, 3] *= total
            if step.start:
                later = flat[step].dot(weight)
                carried = kept * keep[step]
        return flat, flat

    return outputs, np.concatenate([output, memory], axis=1), through
