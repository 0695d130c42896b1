"""The frozen layers. Each maps [B, features] to [B, units, outputs], as its namesake in `layers/` does."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from coagent_rllib.learning.models import shapes
from coagent_rllib.learning.models.frozen.activations import ACTIVATIONS, sigmoid
from coagent_rllib.learning.models.frozen.weights import Weights
from coagent_rllib.learning.models.options import ModelOptions
from coagent_rllib.network.layout.blueprint import Blueprint
from coagent_rllib.network.layout.features import Segment
from coagent_rllib.network.model import GATES, Model

Start = tuple[float, np.ndarray | float]  # the gain and the bias of an untrained last layer


class Dense:
    def __init__(
        self, weights: Weights, key: str, widths: Sequence[int], units: int, activations: Sequence[str], start: Start
    ) -> None:
        self.units = units
        self.activations = activations
        self.layers = []
        for index, (inputs, outputs) in enumerate(pairwise(widths)):
            gain, bias = start if index == len(activations) else (math.sqrt(2), 0.0)
            weight = weights.matrix(f"{key}layers.{index}.weight", (units * outputs, inputs), gain)
            bias = weights.take(f"{key}layers.{index}.bias", (units * outputs,), np.resize(bias, units * outputs))
            self.layers.append((weight.T, bias[None]))

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        shape = (len(inputs), self.units, -1)
        weight, bias = self.layers[0]
        flow = (inputs @ weight + bias).reshape(shape)
        for (weight, bias), name in zip(self.layers[1:], self.activations, strict=True):
            by_unit = weight.reshape(len(weight), self.units, -1).swapaxes(0, 1)
            flow = (ACTIVATIONS[name](flow).swapaxes(0, 1) @ by_unit).swapaxes(0, 1) + bias.reshape(self.units, -1)
        return flow

    def multiply_adds(self, heads: int) -> float:
        *hidden, last = (weight.size for weight, _ in self.layers)
        return sum(hidden) + last / heads


class Convolutions:
    """Maps an image's columns to [B, width]."""

    def __init__(self, weights: Weights, key: str, shape: tuple[int, ...], options: ModelOptions) -> None:
        self.plan = shapes.Convolutions(shape, options)
        self._activation = options.conv_activation
        self._layers = []
        index = 0  # among torch's modules, which count paddings and activations too
        for layer in self.plan.layers:
            channels, kernel, _, kind = layer.filter
            index += kind == "same"
            weight = weights.matrix(f"{key}layers.{index}.weight", (channels, layer.inputs, *kernel), 1.0)
            bias = weights.take(f"{key}layers.{index}.bias", (channels,), 0.0)
            self._layers.append((layer, weight.transpose(2, 3, 1, 0).reshape(-1, channels), bias))
            index += 2

    def __call__(self, flat: np.ndarray) -> np.ndarray:
        flow = flat.reshape(len(flat), *self.plan.shape)
        flow = flow if self.plan.channels_last else flow.transpose(0, 2, 3, 1)
        for layer, weight, bias in self._layers:
            left, right, top, bottom = layer.padding
            padded = np.pad(flow, ((0, 0), (max(top, 0), max(bottom, 0)), (max(left, 0), max(right, 0)), (0, 0)))
            cropped = padded[:, max(-top, 0) :, max(-left, 0) :]  # a stride may be longer than its kernel
            windows = sliding_window_view(cropped, layer.filter.kernel, axis=(1, 2))
            down, across = layer.filter.stride
            windows = windows[:, ::down, ::across][:, : layer.sides[0], : layer.sides[1]]
            sums = windows.transpose(0, 1, 2, 4, 5, 3).reshape(-1, len(weight)) @ weight + bias
            flow = ACTIVATIONS[self._activation](sums).reshape(len(flat), *layer.sides, -1)
        return flow.transpose(0, 3, 1, 2).reshape(len(flat), -1)

    def multiply_adds(self) -> float:
        return sum(weight.size * math.prod(layer.sides) for layer, weight, _ in self._layers)


class Stack:
    """A linear model or an MLP, with convolutions first if it reads images. Then each unit is computed on its own."""

    def __init__(
        self,
        weights: Weights,
        key: str,
        model: Model,
        options: ModelOptions,
        segments: tuple[Segment, ...],
        shape: tuple[int, int],  # units, and the outputs of each
        start: Start,
    ) -> None:
        units, outputs = shape
        hidden = shapes.hidden_layers(model, options)
        self._ends = np.cumsum([segment.width for segment in segments])[:-1]
        self._units: list[tuple[dict[int, Convolutions], Dense]] = []
        self.plain: Dense | None = None  # all of it, if it reads no images
        width = sum(segment.width for segment in segments)
        if not shapes.has_convolutions(model, options, segments):
            self.plain = Dense(weights, key, (width, *hidden.widths, outputs), units, hidden.activations, start)
            return
        for unit in range(units):
            images = {
                index: Convolutions(weights, f"{key}{unit}.0.parts.{index}.", segment.shape, options)
                for index, segment in enumerate(segments)
                if shapes.is_image(segment, options)
            }
            encoded = width + sum(image.plan.width - segments[index].width for index, image in images.items())
            dense = Dense(weights, f"{key}{unit}.1.", (encoded, *hidden.widths, outputs), 1, hidden.activations, start)
            self._units.append((images, dense))

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        if self.plain is not None:
            return self.plain(inputs)
        parts = np.split(inputs, self._ends, axis=1)
        results = []
        for images, dense in self._units:
            encoded = [images[index](part) if index in images else part for index, part in enumerate(parts)]
            results.append(dense(np.concatenate(encoded, axis=1)))
        return np.concatenate(results, axis=1)

    def multiply_adds(self, heads: int) -> float:
        if self.plain is not None:
            return self.plain.multiply_adds(heads)
        return sum(
            dense.multiply_adds(heads) + sum(image.multiply_adds() for image in images.values())
            for images, dense in self._units
        )


class Cell:
    """One unit's GRU or LSTM. It maps inputs and a state [B, size] to results and the next state."""

    def __init__(
        self, weights: Weights, key: str, blueprint: Blueprint, options: ModelOptions, outputs: int, start: Start
    ) -> None:
        model = blueprint.model
        self._kind = model.kind
        self._size = size = blueprint.cell
        gates = GATES[model.kind] * size
        before = shapes.encoder_of(model)
        self._encoder = Stack(weights, f"{key}encoder.", before, options, blueprint.segments, (1, gates), (1.0, 0.0))
        self._weight = weights.matrix(f"{key}weight", (gates, size), 1.0).T
        activations = [model.activation or options.head_activation] * len(options.head_hidden)
        self._head = Dense(weights, f"{key}head.", (size, *options.head_hidden, outputs), 1, activations, start)

    def __call__(self, inputs: np.ndarray, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        size = self._size
        fed = self._encoder(inputs)[:, 0]
        own = state[:, :size] @ self._weight
        gates = sigmoid(fed + own)
        if self._kind == "gru":
            new = np.tanh(fed[:, 2 * size :] + gates[:, :size] * own[:, 2 * size :])
            output = new + gates[:, size : 2 * size] * (state - new)
            return self._head(output), output
        new = np.tanh((fed + own)[:, 2 * size : 3 * size])
        memory = gates[:, size : 2 * size] * state[:, size:] + gates[:, :size] * new
        output = gates[:, 3 * size :] * np.tanh(memory)
        return self._head(output), np.concatenate([output, memory], axis=1)

    def multiply_adds(self, heads: int) -> float:
        return self._encoder.multiply_adds(1) + self._weight.size + self._head.multiply_adds(heads)
