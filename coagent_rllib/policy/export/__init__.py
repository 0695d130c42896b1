"""One env step of a whole network as an ONNX model. `export_onnx` describes its inputs and outputs."""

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
    """Writes one env step of the whole network, for a batch of envs, as an ONNX model of opset 18.

    Returns the `format_version` and the `interface` that the model's metadata also holds: `inputs` and `outputs` in
    order, each with `dtype` and `shape`; `noise`; and `functions`, with each one's inputs.

    Each port's first axis is the batch. Axes for substeps and units follow only where there are several.

    **Inputs**

    - `observation`: as the env gives it, after any wrappers. A Dict or Tuple has a port for each numeric part, such as
      `observation.pair.0`. A dot or a backslash within a key gets a backslash before it.
    - `noise`: new uniform numbers from [0, 1) on every call.
    - `greedy`: takes each coagent's most likely output. Executions and initial outputs still follow `noise`.
    - `action_mask`: 0 rules an action out. Where a row is all zeros, the mask in a Dict observation is used.
    - `info.PATH`: one for each flag, mask or latency that is read from the info. A MultiDiscrete's mask is flat. A
      `{key: PATH}` signal is read from `observation`, or from `env_observation.PATH` if connectors were left out.
    - `reward`: the team's for the last env step, if a coagent reads `reward@last`.

    **State.** Each of these inputs has an output `next_...` to pass to the next call. A `step` of 0 begins an episode,
    and the model then ignores the rest of that row's state.

    - `step`: atomic steps since the episode began.
    - `held.NAME`: the held output, as category numbers from 0, or a Box's draw before clipping.
    - `state.NAME`: a recurrent model's state.
    - `under_way.NAME`: for each slot, the steps left (0 if it is free), 1 if it will show, and the output. A function's
      slots hold the steps left and the age.
    - `given.NAME`, `age.NAME`, `initial.NAME`, `latency.NAME`: where they are needed, the last chunk, its age, what
      stands in after `max_age`, and this episode's latency.

    **Outputs**

    - `action`: for `env.step`, with parts named like the observation's. With `idle: omit`, leave out the parts whose
      `executed.NAME`, or with a latency `delivered.NAME`, is false.
    - `probabilities.NAME` for categories, and `mean.NAME` and `std.NAME` for a Box before clipping, in its own units.
      They are given even where the coagent did not execute.

    **Functions** stay in your program, and take their turns in the order of `functions`. Where `call.NAME` is true,
    call the function with the outputs `input.NAME.SOURCE`.

    - If it has no latency, or `slot.NAME` is -1, put its result into `answer.NAME` and run the same step again.
    - Otherwise put the result into that slot of `answers.NAME` once you have it, and set that slot of `answered.NAME`.
      Clear it when the slot is given out again. A call that is due waits for its answer.

    **Noise.** `interface["noise"]` gives each coagent's columns, [start, stop), for up to four purposes. The
    distributions are those of `CoagentPolicy`, but equal seeds do not give equal episodes.

    - `initial` [units, components] and `latency` [substeps, units]: the first category whose cumulative probability
      exceeds u.
    - `execute` [substeps, units]: it executes if u is below its probability.
    - `output` [substeps, units, components]: categories first, as for `initial`. Each real component takes a u and then
      a v, and draws mean + std · √(−2 ln(1 − u)) · cos 2πv.

    **Limits**

    - An `execute`, mask or view function is refused, and so is a coagent's function beside `substeps`.
    - A learner's latency is counted in calls. Every model is computed on every atomic step.
    - Your own module must work under `torch.export` with a batch of any size.
    - The model does not check its inputs, and returns some action even for a NaN.
    - One file holds at most 2 GB of weights and 50,000 coagents × substeps.
    """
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
