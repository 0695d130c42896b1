"""Describes the function of a coagent that learns nothing. `engine.functions` imports and calls it."""

from collections.abc import Mapping
from typing import Any

from coagent_rllib.errors import CoagentError, brief


class FunctionName(str):
    """A `module:name` that also says where the module lies. It is text in a file, and keeps the folder in a pickle."""

    folder: str


def read_function(given: Any) -> Any:
    """Returns a callable or its name, and imports nothing."""
    if callable(given):
        return given
    if not _is_name(given):
        raise CoagentError(
            f"function must be a Python function, or name one as mymodule:name, but is {brief(given)}.", ("function",)
        )
    return given


def _is_name(given: Any) -> bool:
    module, _, name = given.partition(":") if isinstance(given, str) else ("", "", "")
    return bool(module) and all(part.isidentifier() for part in name.split("."))


def function_modules(network_data: Any) -> list[str]:
    """Lists the modules that a network's mapping names. The mapping need not have been checked."""
    if not isinstance(network_data, Mapping):
        return []
    coagents = network_data.get("coagents")
    described = coagents.values() if isinstance(coagents, Mapping) else ()
    names = [own.get("function") for own in described if isinstance(own, Mapping)]
    if "architecture" in network_data:
        names += [given for given in network_data.values() if _is_name(given)]
    return [name.partition(":")[0] for name in names if isinstance(name, str) and ":" in name]


def with_folder(network_data: dict[str, Any], folder: str | None) -> dict[str, Any]:
    """Tells each named function of `Network.to_dict()` where to look for its module, unless it knows."""
    for own in network_data["coagents"].values():
        if folder and type(name := own.get("function")) is str:
            own["function"] = FunctionName(name)
            own["function"].folder = folder
    return network_data
