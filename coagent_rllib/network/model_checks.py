"""Checks that each coagent's model suits its inputs, and that coagents which share a policy are alike.

A `Network` checks what its declared outputs show, and `Wiring` the rest, once the env's spaces are known.
"""

from collections.abc import Iterable, Mapping
from typing import Any

from coagent_rllib.errors import CoagentError, brief
from coagent_rllib.network.coagent import CheckedCoagent


def require_discrete_inputs(coagent: CheckedCoagent, continuous: Iterable[str]) -> None:
    """Refuses a table that has any `continuous` input."""
    if coagent.model.kind == "tabular" and (source := next(iter(continuous), None)):
        raise CoagentError(
            f"a tabular model cannot read the continuous input {source!r}. Use the linear or mlp model.", ("model",)
        )


def require_alike(policy: str, other: str, own: Mapping[str, Any], others: Mapping[str, Any]) -> None:
    """Compares a coagent's traits, by name, with those of the first coagent of its policy, where both are known."""
    for key, found in own.items():
        if key in others and found != others[key]:
            raise CoagentError(
                f"it shares policy {policy!r} with {other!r}, but differs in {key}: {brief(found)} against "
                f"{brief(others[key])}. Make them alike, or give each its own policy.",
                ("policy",),
            )


def declared_traits(coagent: CheckedCoagent) -> dict[str, Any]:
    output = {} if coagent.output is None else {"output": coagent.output}
    return {
        **output,
        "units": coagent.units,
        "model": coagent.model.to_data(),
        "chunk": coagent.chunk,
        "whether it adds to another": coagent.adds_to is not None,
    }
