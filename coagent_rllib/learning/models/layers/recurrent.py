"""Recurrent models in torch, which is the reference. `numpy/cells.py` must give what they give."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from coagent_rllib.learning.models.layers.assembly import PerUnit, layers_for
from coagent_rllib.learning.models.layers.dense import Dense
from coagent_rllib.learning.models.layers.heads import Heads
from coagent_rllib.learning.models.numpy.cells import NumpyRecurrent
from coagent_rllib.learning.models.numpy.passes import Layout
from coagent_rllib.learning.models.options import ModelOptions
from coagent_rllib.learning.models.shapes import encoder_of
from coagent_rllib.network.layout.blueprint import Blueprint
from coagent_rllib.network.model import GATES


class Cell(nn.Module):
    """One unit's GRU (Cho et al. 2014) or LSTM, between the layers that feed it and those that read it.

    The last layer of `encoder` gives the inputs' share of the gates, with their only bias. The gates are in torch's
    order. An LSTM's state is its output, followed by its memory.
    """

    def __init__(self, blueprint: Blueprint, options: ModelOptions, outputs: int, last_gain: float) -> None:
        super().__init__()
        model, self.kind, self.size = blueprint.model, blueprint.model.kind, blueprint.cell
        gates = GATES[self.kind]
        self.encoder = layers_for(encoder_of(model), options, blueprint.segments, gates * self.size, 1, last_gain=1.0)
        blocks = [nn.init.orthogonal_(torch.empty(self.size, self.size)) for _ in range(gates)]
        self.weight = nn.Parameter(torch.cat(blocks))
        bias = [part for part in self.encoder.modules() if isinstance(part, Dense)][-1].layers[-1].bias.detach()
        bias[self.size : 2 * self.size] = 1  # the gate that keeps the state starts open
        options.initialize("lstm", self.weight, bias)
        widths = (self.size, *options.head_hidden, outputs)
        self.head = Dense(widths, 1, model.activation or options.head_activation, last_gain)

    def encode(self, inputs: Tensor) -> Tensor:
        return self.encoder(inputs)[:, 0]

    def advance(self, fed: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        output = state[:, : self.size]
        own = output @ self.weight.T
        if self.kind == "gru":
            reset, keep = (fed + own)[:, : 2 * self.size].sigmoid().chunk(2, 1)
            new = (fed[:, 2 * self.size :] + reset * own[:, 2 * self.size :]).tanh()
            output = new + keep * (output - new)
            return output, output
        write, keep, new, show = (fed + own).chunk(4, 1)
        memory = keep.sigmoid() * state[:, self.size :] + write.sigmoid() * new.tanh()
        output = show.sigmoid() * memory.tanh()
        return output, torch.cat([output, memory], 1)

    def decode(self, outputs: Tensor) -> Tensor:
        return self.head(outputs)


class Recurrent(nn.Module):
    """Maps rows to logits [B, units, width] and the last state. A row is the inputs, any mask, and then the state.

    With a layout, only each sequence's first state is read. Each unit has `encode`, `advance` and `decode`.
    """

    def __init__(self, units: Sequence[nn.Module], blueprint: Blueprint) -> None:
        super().__init__()
        self.units: Any = PerUnit(units)
        self.width, self.size = blueprint.width, blueprint.state_size
        self.heads = Heads(nn.Identity(), blueprint) if blueprint.head_inputs else None

    def forward(self, rows: Tensor, layout: Layout | None = None) -> tuple[Tensor, Tensor]:
        inputs = rows[:, : self.width]
        states = rows[:, -len(self.units) * self.size :].split(self.size, 1)
        found = [self._unroll(number, inputs, state, layout) for number, state in enumerate(states)]
        logits = torch.cat([logits for logits, _ in found], 1)
        return self.heads.pick(logits, inputs) if self.heads else logits, torch.stack([last for _, last in found], 1)

    @property
    def runs_in_numpy(self) -> bool:
        cell = self.units[0]
        if len(self.units) > 1 or not isinstance(cell, Cell):
            return False
        return isinstance(cell.encoder, Dense) and cell.encoder.runs_in_numpy and cell.head.runs_in_numpy

    def numpy_form(self, learning: bool) -> NumpyRecurrent:
        return NumpyRecurrent(self, learning)

    def _unroll(self, number: int, inputs: Tensor, state: Tensor, layout: Layout | None) -> tuple[Tensor, Tensor]:
        unit = self.units[number]
        fed = unit.encode(inputs)
        outputs = []
        if layout is None:
            output, state = unit.advance(fed, state)
            return unit.decode(output), state
        for step, count in zip(layout.steps(), layout.counts, strict=True):
            output, after = unit.advance(fed[step], state[:count])
            if layout.executed is not None:
                executed = torch.as_tensor(layout.executed[step, number, None], device=after.device)
                after = after.where(executed, state[:count])
            state = after
            outputs.append(output)
        return unit.decode(torch.cat(outputs)), state
