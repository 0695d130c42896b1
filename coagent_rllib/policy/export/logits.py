"""A policy's model as ONNX operators.

Tables and dense layers with a common activation are written out directly, which takes milliseconds for each. Any other
module goes through torch's exporter, which takes seconds.
"""

import copy
import importlib
import io
import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from coagent_rllib.errors import CoagentError
from coagent_rllib.learning.models.distributions import Bernoulli
from coagent_rllib.learning.models.layers.assembly import PerUnit
from coagent_rllib.learning.models.layers.dense import Dense
from coagent_rllib.learning.models.layers.heads import Heads
from coagent_rllib.learning.models.layers.recurrent import Recurrent
from coagent_rllib.learning.models.layers.table import Table
from coagent_rllib.learning.models.policy_model import PolicyModel
from coagent_rllib.policy.export.graph import OPSET, Graph

Apply = Callable[[str], str]
Step = Callable[[str, str], tuple[str, str]]

_ACTIVATIONS: dict[str, Callable[[Graph, str], str]] = {
    "tanh": lambda graph, flow: graph.op("Tanh", flow),
    "relu": lambda graph, flow: graph.op("Relu", flow),
    "elu": lambda graph, flow: graph.op("Elu", flow),
    "silu": lambda graph, flow: graph.op("Mul", flow, graph.op("Sigmoid", flow)),
    "linear": lambda graph, flow: flow,
}


def translate(graph: Graph, model: PolicyModel) -> Step:
    """Maps features [batch, width] and any state to logits [batch, units, ...] and the next state.

    The logits come before any mask and without `log_std`. Binary components get two each, like other categorical ones.
    """
    width, size = model.read_width, model.blueprint.state_size
    body = _module(graph, _Joined(model.body) if size else model.body, width + model.blueprint.units * size)

    def apply(features: str, state: str) -> tuple[str, str]:
        if model.standardiser is not None:
            shift, gain, limit = map(array, model.standardiser.terms())
            features = graph.clip(graph.op("Mul", graph.op("Sub", features, shift), gain), -limit, limit)
        if size:
            both = body(graph.join([features, graph.op("Flatten", state)], 1))
            state = graph.cut(both, 0, size, 2)
            logits = graph.cut(both, size, 2**62, 2)
        else:
            logits = body(features)
        if model.logit_per_value or not isinstance(model.distribution, Bernoulli):
            return logits, state
        components = model.distribution.width
        doubled = graph.take(logits, np.arange(components).repeat(2), 2)
        return graph.op("Mul", doubled, np.tile([0, 1], components)), state

    return apply


class _Joined(nn.Module):
    """Gives a recurrent model's next state and its logits as one result."""

    def __init__(self, body: nn.Module) -> None:
        super().__init__()
        assert isinstance(body, Recurrent)
        self.body = body

    def forward(self, rows: Tensor) -> Tensor:
        return torch.cat(self.body(rows)[::-1], 2)


def array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy()


def _module(graph: Graph, module: nn.Module, width: int) -> Apply:
    if isinstance(module, Dense) and set(module.activations) <= _ACTIVATIONS.keys():
        return _dense(graph, module)
    if isinstance(module, Table):
        return _table(graph, module)
    if isinstance(module, Heads):
        return _heads(graph, module, _module(graph, module.body, width))
    if isinstance(module, PerUnit):
        units = [_module(graph, unit, width) for unit in module]
        return lambda features: graph.join([unit(features) for unit in units], 1)
    function = graph.define(_traced(module, width))
    return lambda features: graph.call(function, features)


def _dense(graph: Graph, dense: Dense) -> Apply:
    first, *rest = dense.layers
    weights = [graph.constant(array(first.weight).T)]
    weights += [graph.constant(array(layer.weight.unflatten(0, (dense.units, -1)).mT)) for layer in rest]

    def apply(features: str) -> str:
        flow = graph.op("Add", graph.op("MatMul", features, weights[0]), array(first.bias))
        for layer, weight, activation in zip(rest, weights[1:], dense.activations, strict=True):
            flow = _ACTIVATIONS[activation](graph, flow)
            by_unit = graph.op("Transpose", graph.reshape(flow, dense.units, layer.weight.shape[1]), perm=[1, 0, 2])
            flow = graph.op("Transpose", graph.op("MatMul", by_unit, weight), perm=[1, 0, 2])
            flow = graph.op("Add", graph.op("Flatten", flow), array(layer.bias))
        return graph.reshape(flow, dense.units, dense.outputs)

    return apply


def _heads(graph: Graph, heads: Heads, body: Apply) -> Apply:
    def apply(features: str) -> str:
        head = graph.op("Add", graph.op("MatMul", features, array(heads.strides)[:, None]), heads.first_head)
        chosen = graph.cast(graph.op("Equal", graph.op("Round", head), np.arange(heads.count)), np.float32)
        logits = graph.op("Reshape", body(features), graph.whole([0, 0, heads.count, -1]))
        kept = graph.op("Mul", logits, graph.reshape(chosen, 1, heads.count, 1))
        return graph.op("ReduceSum", kept, graph.whole([2]), keepdims=0)

    return apply


def _table(graph: Graph, table: Table) -> Apply:
    logits = array(table.logits)
    by_row = graph.constant(logits.reshape(len(logits), -1, logits.shape[-1]).swapaxes(0, 1))

    def apply(features: str) -> str:
        row = graph.op("Add", graph.op("MatMul", features, array(table.strides)[:, None]), table.first_row)
        return graph.op("Gather", by_row, graph.reshape(graph.cast(graph.op("Round", row), np.int64)))

    return apply


def _traced(module: nn.Module, width: int) -> Any:
    importlib.import_module("onnxscript")  # torch would report its absence as a failure of the module
    module = copy.deepcopy(module).cpu().eval()
    example = torch.zeros(2, width)
    try:
        with _quiet():
            shapes = ({0: torch.export.Dim("batch")},)
            exported = torch.export.export(module, (example,), dynamic_shapes=shapes, strict=False)
            program: Any = torch.onnx.export(exported, dynamo=True, opset_version=OPSET, verbose=False)
            program.optimize()
    except Exception as error:  # a user's module can raise anything
        cause = str(error.__cause__ or error).strip().partition("\n")[0][:300]
        raise CoagentError(
            f"its module cannot be exported: {cause.rstrip('.!')}. It must work under torch.export with a batch of any "
            "size, so it cannot branch on a tensor's values or call NumPy."
        ) from error
    model = program.model_proto
    _strip(model.graph)
    return model


def _strip(graph: Any) -> None:
    """Removes the source file and line that torch notes for each operator, which a shipped file should not show."""
    for part in (graph, *graph.node, *graph.input, *graph.output, *graph.value_info, *graph.initializer):
        part.ClearField("metadata_props")
        part.ClearField("doc_string")
    for node in graph.node:
        for attribute in node.attribute:
            if attribute.HasField("g"):
                _strip(attribute.g)


@contextmanager
def _quiet() -> Iterator[None]:
    before = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"), redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
            yield
    finally:
        logging.disable(before)
