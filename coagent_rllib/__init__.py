"""Asynchronous coagent networks on RLlib."""

import importlib
from typing import TYPE_CHECKING, Any

from coagent_rllib import stored_names

if TYPE_CHECKING:
    from coagent_rllib import architectures
    from coagent_rllib.analysis.exact import exact_gradient
    from coagent_rllib.errors import CoagentError
    from coagent_rllib.network.coagent import Coagent
    from coagent_rllib.network.network import Network
    from coagent_rllib.network.rules import Every, Flag, When
    from coagent_rllib.network.views import View
    from coagent_rllib.pettingzoo.aec import aec_env
    from coagent_rllib.pettingzoo.parallel import parallel_env
    from coagent_rllib.policy.comdp import comdp
    from coagent_rllib.policy.export import export_onnx
    from coagent_rllib.policy.trained import CoagentPolicy
    from coagent_rllib.simulators.teams.joint import joint_env

__version__ = "0.2.0"
__all__ = [
    "Coagent",
    "CoagentError",
    "CoagentPolicy",
    "Every",
    "Flag",
    "Network",
    "View",
    "When",
    "aec_env",
    "architectures",
    "comdp",
    "exact_gradient",
    "export_onnx",
    "joint_env",
    "parallel_env",
]

# Names load on first use, so that importing the package costs neither torch nor NumPy.
_HOMES = {
    "Coagent": "network.coagent",
    "CoagentError": "errors",
    "CoagentPolicy": "policy.trained",
    "Every": "network.rules",
    "Flag": "network.rules",
    "Network": "network.network",
    "View": "network.views",
    "When": "network.rules",
    "aec_env": "pettingzoo.aec",
    "comdp": "policy.comdp",
    "exact_gradient": "analysis.exact",
    "export_onnx": "policy.export",
    "joint_env": "simulators.teams.joint",
    "parallel_env": "pettingzoo.parallel",
}

stored_names.keep_importable()


def __getattr__(name: str) -> Any:
    if name == "architectures":
        return importlib.import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
