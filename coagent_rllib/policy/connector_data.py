"""A policy's connectors as JSON, with their arrays set aside for the file of weights."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from coagent_rllib.errors import CoagentError
from coagent_rllib.network.layout.wiring import Wiring
from coagent_rllib.parsing import values
from coagent_rllib.parsing.spaces import space_from_data, space_to_data
from coagent_rllib.policy.connectors import Connectors, Piece
from coagent_rllib.policy.filters import Filter, Filters

PREFIX = "@connectors/"  # no coagent's name has an @
_SIDES = ("env_to_module", "module_to_env")
_DTYPES = {"bool", "uint8", "int8", "int16", "int32", "int64", "float16", "float32", "float64"}


def to_data(connectors: Connectors, arrays: dict[str, np.ndarray]) -> dict[str, Any] | None:
    if not connectors.names:
        return None

    def piece(one: Piece) -> dict[str, Any]:
        with suppress(TypeError, RecursionError):
            return {"name": one.name, "state": _encoded(one.state, arrays)}
        return {"name": one.name, "state": None}

    def steps(filters: tuple[Filter, ...]) -> list[Any]:
        return [[_encoded(np.asarray(part), arrays) for part in (f.shift, f.scale, f.limit)] for f in filters]

    filters = connectors.filters
    return {
        "observation_space": space_to_data(connectors.observation_space),
        "by_turns": connectors.by_turns,
        "need_code": connectors.need_code,
        **{side: [piece(one) for one in getattr(connectors, side)] for side in _SIDES},
        "flatten": filters.flatten,
        "env_filters": steps(filters.of_env),
        "coagent_filters": {name: steps(own) for name, own in filters.of_coagents.items()},
    }


def from_data(data: Any, arrays: Mapping[str, np.ndarray], wiring: Wiring) -> Connectors:
    if data is None:
        return Connectors(wiring.observation_space)

    def steps(listed: Any, shape: Any) -> tuple[Filter, ...]:
        parts = [_decoded(step, arrays) for step in listed]
        return tuple(Filter(shift.reshape(shape), scale.reshape(shape), float(limit)) for shift, scale, limit in parts)

    try:
        widths = {name: wiring.blueprints[node.policy].width for name, node in wiring.learners.items()}
        pieces = [tuple(Piece(str(p["name"]), _decoded(p["state"], arrays)) for p in data[side]) for side in _SIDES]
        return Connectors(
            space_from_data(data["observation_space"], "observation_space"),
            values.flag(data["by_turns"], "by_turns"),
            pieces[0],
            pieces[1],
            values.flag(data["need_code"], "need_code"),
            Filters(
                values.flag(data["flatten"], "flatten"),
                steps(data["env_filters"], wiring.observation_space.shape),
                {name: steps(own, widths[name]) for name, own in data["coagent_filters"].items()},
            ),
        )
    except (LookupError, TypeError, ValueError, AttributeError, RecursionError) as error:
        raise CoagentError(
            f"its connectors are damaged, or do not fit the network ({error!r}). Copy it again from the run."
        ) from None


def _encoded(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    """Encodes a value, with a tag where JSON would lose the type. Raises TypeError for what is not plain data."""
    if isinstance(value, np.ndarray | np.generic) and value.dtype.name in _DTYPES:
        arrays[key := f"{PREFIX}{len(arrays)}"] = np.array(value, order="C")
        return {"array" if isinstance(value, np.ndarray) else "scalar": key}
    if value is None or type(value) in (bool, int, float, str):
        return value
    if type(value) is list:
        return [_encoded(item, arrays) for item in value]
    if type(value) is tuple:
        return {"tuple": _encoded(list(value), arrays)}
    if type(value) is dict:
        return {"dict": _encoded([list(pair) for pair in value.items()], arrays)}
    raise TypeError


def _decoded(data: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    if isinstance(data, list):
        return [_decoded(item, arrays) for item in data]
    if not isinstance(data, dict):
        return data
    ((tag, content),) = data.items()
    if tag in ("array", "scalar"):
        return arrays[content] if tag == "array" else arrays[content][()]
    return {"tuple": tuple, "dict": dict}[tag](_decoded(content, arrays))
