"""Builds an ONNX graph. A value is its name, and its first axis is the batch."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import onnx
from numpy.typing import DTypeLike
from onnx import helper, inliner, numpy_helper

from coagent_rllib import __version__
from coagent_rllib.own_files import AUTHOR

OPSET = 18
_IR_VERSION = 8  # the oldest for that opset, so that old runtimes load the file
_DOMAIN = "coagent_rllib"


class Graph:
    def __init__(self) -> None:
        self.inputs: dict[str, dict[str, Any]] = {}
        self.outputs: dict[str, dict[str, Any]] = {}
        self._nodes: list[onnx.NodeProto] = []
        self._constants: list[onnx.TensorProto] = []
        self._functions: list[onnx.FunctionProto] = []
        self._known: dict[tuple[Any, ...], str] = {}
        self._names = (f"_{number}" for number in itertools.count())

    def input(self, name: str, dtype: DTypeLike, shape: Sequence[int]) -> str:
        self.inputs[name] = _describe(dtype, shape)
        return name

    def output(self, name: str, value: str, dtype: DTypeLike, shape: Sequence[int]) -> None:
        self.outputs[name] = _describe(dtype, shape)
        self._nodes.append(helper.make_node("Identity", [self.cast(self.reshape(value, *shape), dtype)], [name]))

    def constant(self, value: Any, dtype: DTypeLike = np.float32) -> str:
        array = np.asarray(value, dtype)
        key = (array.dtype, array.shape, array.tobytes())
        if key not in self._known:
            self._known[key] = next(self._names)
            self._constants.append(numpy_helper.from_array(array, self._known[key]))
        return self._known[key]

    def whole(self, value: Any) -> str:
        return self.constant(value, np.int64)

    def op(self, kind: str, *operands: Any, **attributes: Any) -> str:
        """Applies an ONNX operator. Operands that are not values become float32 constants."""
        names = [operand if isinstance(operand, str) else self.constant(operand) for operand in operands]
        self._nodes.append(helper.make_node(kind, names, [result := next(self._names)], **attributes))
        return result

    def cast(self, value: str, dtype: DTypeLike) -> str:
        return self.op("Cast", value, to=helper.np_dtype_to_tensor_dtype(np.dtype(dtype)))

    def reshape(self, value: str, *shape: int) -> str:
        """Reshapes to [batch, *shape]."""
        return self.op("Reshape", value, self.whole([0, *shape]))

    def take(self, value: str, indices: Any, axis: int) -> str:
        return self.op("Gather", value, self.whole(indices), axis=axis)

    def cut(self, value: str, start: int, stop: int, axis: int) -> str:
        return self.op("Slice", value, self.whole([start]), self.whole([stop]), self.whole([axis]))

    def join(self, values: Sequence[str], axis: int) -> str:
        return values[0] if len(values) == 1 else self.op("Concat", *values, axis=axis)

    def state(self, name: str, dtype: DTypeLike, shape: Sequence[int], inner: Sequence[int]) -> str:
        """Declares an input that is an output `next_NAME` of the step before, and returns it as [batch, *inner]."""
        return self.reshape(self.input(name, dtype, shape), *inner)

    def next_state(self, name: str, value: str) -> None:
        port = self.inputs[name]
        self.output(f"next_{name}", value, np.dtype(port["dtype"]), port["shape"][1:])

    def clip(self, value: str, low: Any, high: Any) -> str:
        return self.op("Min", self.op("Max", value, low), high)

    def define(self, model: onnx.ModelProto) -> tuple[str, list[str]]:
        """Takes in another model of one input and one output. `call` applies the result."""
        inner = model.graph
        name = next(self._names)
        weights = [numpy_helper.to_array(tensor) for tensor in inner.initializer]
        arguments = [inner.input[0].name, *(tensor.name for tensor in inner.initializer)]
        results = [inner.output[0].name]
        opsets = [helper.make_opsetid("", OPSET)]
        self._functions.append(helper.make_function(_DOMAIN, name, arguments, results, inner.node, opsets))
        return name, [self.constant(weight, weight.dtype) for weight in weights]

    def call(self, function: tuple[str, list[str]], value: str) -> str:
        return self.op(function[0], value, *function[1], domain=_DOMAIN)

    def finish(self, metadata: Mapping[str, str]) -> onnx.ModelProto:
        inputs, outputs = ([_declare(*port) for port in ports.items()] for ports in (self.inputs, self.outputs))
        model = helper.make_model(
            helper.make_graph(self._nodes, "env_step", inputs, outputs, self._constants),
            ir_version=_IR_VERSION,
            opset_imports=[helper.make_opsetid("", OPSET), helper.make_opsetid(_DOMAIN, 1)],
            functions=self._functions,
            producer_name=AUTHOR,
            producer_version=__version__,
        )
        if self._functions:
            model = inliner.inline_local_functions(model)
        del model.opset_import[1:]  # only standard operators are left
        helper.set_model_props(model, dict(metadata))
        onnx.checker.check_model(model)
        return model


def _describe(dtype: DTypeLike, shape: Sequence[int]) -> dict[str, Any]:
    return {"dtype": np.dtype(dtype).name, "shape": ["batch", *map(int, shape)]}


def _declare(name: str, port: Mapping[str, Any]) -> onnx.ValueInfoProto:
    return helper.make_tensor_value_info(name, helper.np_dtype_to_tensor_dtype(np.dtype(port["dtype"])), port["shape"])
