"""One env step of a whole network as an ONNX model. docs/onnx.md describes its inputs and outputs."""

import json
from pathlib import Path
from typing import Any

from coagent_rllib.errors import CoagentError, brief, warn
from coagent_rllib.network.layout.wiring import Wiring
from coagent_rllib.own_files import replacing
from coagent_rllib.parsing import limits
from coagent_rllib.policy.trained import CoagentPolicy
from coagent_rllib.simulators.imports import missing

FORMAT_VERSION = 1
_LARGEST_WEIGHTS = 2 * 10**9  # bytes; a protobuf ends at 2 GiB
_MOST_TURNS = 50_000  # substeps are unrolled


def export_onnx(policy: CoagentPolicy, path: str | Path) -> dict[str, Any]:
    """Writes the model, and returns the description that its metadata also holds."""
    _check(policy.wiring)
    if policy.connectors.need_code:
        warn(
            f"{policy.connectors.obstacle}. The ONNX model holds the network alone, and acts as it was trained only "
            "if your program does their work. Or run it with CoagentPolicy."
        )
    size = sum(4 * parameter.numel() for model in policy.models.values() for parameter in model.parameters())
    limits.require_within(size, _LARGEST_WEIGHTS, "bytes of weights", "One ONNX file cannot hold this policy.")
    try:
        from coagent_rllib.policy.export.step import EnvStep

        step = EnvStep(policy.wiring, policy.models, policy.connectors)
    except ModuleNotFoundError as error:
        raise CoagentError(str(missing(error))) from None
    interface: dict[str, Any] = {
        "inputs": step.graph.inputs,
        "outputs": step.graph.outputs,
        "noise": step.noise.columns,
    }
    if functions := policy.wiring.fixed:
        interface["functions"] = {name: list(node.coagent.inputs) for name, node in functions.items()}
    model = step.graph.finish({"format_version": str(FORMAT_VERSION), "interface": json.dumps(interface)})
    _write(Path(path), model.SerializeToString())
    return {"format_version": FORMAT_VERSION, **interface}


def _check(wiring: Wiring) -> None:
    for name, node in wiring.nodes.items():
        if not node.coagent.learns and wiring.network.substeps > 1:
            raise CoagentError(
                f"coagent {name!r} is a function, whose port takes one call for each env step, but the network has "
                "substeps. Run the policy with CoagentPolicy."
            )
        if node.coagent.execute.reads_inputs:
            raise CoagentError(
                f"coagent {name!r} executes by a Python function, which an ONNX model cannot hold. "
                "Use a probability, 'every', 'when' or 'flag', or run the policy with CoagentPolicy."
            )
        if node.coagent.calls_function:
            raise CoagentError(
                f"the mask of coagent {name!r} is a Python function, which an ONNX model cannot hold. "
                "Let the env give the mask, or run the policy with CoagentPolicy."
            )
    if wiring.actions.omitted:
        warn(
            f"an ONNX model cannot omit a part of the action. Leave out those of {brief(list(wiring.actions.omitted))} "
            "wherever its output executed.NAME, or with a latency delivered.NAME, is false."
        )
    for name, view in wiring.network.views.items():
        if view.function is not None and (name in wiring.encoders or name in wiring.unencoded):
            raise CoagentError(
                f"view {name!r} is a Python function, which an ONNX model cannot hold. "
                "Use 'indices' or 'key', or compute it in a wrapper of the env."
            )
    turns = len(wiring.nodes) * wiring.network.substeps
    limits.require_within(turns, _MOST_TURNS, "turns (coagents × substeps)", "Run the policy with CoagentPolicy.")


def _write(path: Path, content: bytes) -> None:
    if path.is_dir():
        raise CoagentError(f"{path} is a folder. Name a file, such as {path / 'policy.onnx'}.")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as partial:
            partial.write_bytes(content)
    except OSError as error:
        raise CoagentError(f"{path} cannot be written: {error.strerror}. Choose another place.") from None
