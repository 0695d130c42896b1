"""Turns the columns of one observed input back into a batch of its space, for a user's module."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from gymnasium import Space
from torch import Tensor

from coagent_rllib.network.layout.blueprint import Blueprint
from coagent_rllib.network.layout.features import Encoder, Segment
from coagent_rllib.parsing.spaces import assemble, categories, leaves, stack


def decode(columns: Tensor, space: Space, segments: Sequence[Segment]) -> Any:
    """Undoes `Encoder.write`. As in RLlib, whole numbers keep their type, and the others are float32."""
    parts = columns.split([segment.width for segment in segments], 1)
    return assemble(space, map(_decode_leaf, parts, (leaf for _, leaf in leaves(space)), segments))


def _decode_leaf(columns: Tensor, leaf: Any, segment: Segment) -> Tensor:
    if (found := categories(leaf)) is not None:
        if segment.binary:
            numbers = (columns > 0).long()
        else:
            numbers = torch.stack([one_hot.argmax(1) for one_hot in columns.split(list(segment.sizes), 1)], 1)
        columns = numbers + columns.new_tensor(found[1].tolist(), dtype=torch.int64)
    elif _is_whole(leaf):
        pixels = len(leaf.shape) >= 2 and leaf.dtype == np.uint8
        columns = (columns * 255 if pixels else columns).round()
    columns = columns.reshape(columns.shape[0], *leaf.shape)
    return columns.to(getattr(torch, leaf.dtype.name)) if _is_whole(leaf) else columns


def _is_whole(leaf: Any) -> bool:
    return leaf.dtype.kind != "f"


def float_segments(space: Space, segments: Sequence[Segment]) -> list[Segment]:
    """Marks only the floating-point parts as observed. Standardised whole numbers could not be decoded."""
    pairs = zip(leaves(space), segments, strict=True)
    return [replace(segment, observed=not _is_whole(leaf)) for (_, leaf), segment in pairs]


def examples(blueprint: Blueprint, rows: int) -> Tensor:
    """Returns encoded inputs to try a module on, the same each time: values of the input's space, or else zeros."""
    columns = np.zeros((rows, blueprint.width), np.float32)
    if (space := copy.deepcopy(blueprint.input_space)) is not None:
        space.seed(0)
        Encoder(space).write(columns, stack(space, [_example(space) for _ in range(rows)]))
    return torch.from_numpy(columns).clamp(-255, 255)  # bounds may be as wide as their type


def _example(space: Space) -> Any:
    with np.errstate(all="ignore"):
        return assemble(space, (_leaf_example(leaf) for _, leaf in leaves(space)))


def _leaf_example(leaf: Any) -> Any:
    try:
        return leaf.sample()
    except (OverflowError, ValueError):  # NumPy cannot draw between float64's extremes
        return np.zeros(leaf.shape, leaf.dtype)
