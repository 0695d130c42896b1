"""Which model a coagent uses. This only describes it: `learning.models` builds it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from coagent_rllib.errors import CoagentError, brief
from coagent_rllib.parsing import limits, values

# Spelled so that RLlib knows each: its own names, and then the classes of torch.nn.
ACTIVATIONS = (
    *("tanh", "relu", "elu", "silu", "linear", "softmax"),
    *("CELU", "GELU", "Hardshrink", "Hardsigmoid", "Hardswish", "Hardtanh", "LeakyReLU", "LogSigmoid", "Mish"),
    *("ReLU6", "SELU", "Sigmoid", "Softplus", "Softshrink", "Softsign", "Tanhshrink"),
)
_SPELLINGS = {name.lower(): name for name in ACTIVATIONS} | {"swish": "silu", "identity": "linear"}
_SETTINGS = {
    "mlp": ("hidden", "activation", "prior", "heads"),
    "linear": ("prior", "heads"),
    "tabular": ("logits", "prior"),
    **dict.fromkeys(("gru", "lstm"), ("hidden", "cell", "activation", "prior", "heads")),
}
GATES = {"gru": 3, "lstm": 4}  # of each recurrent kind


@dataclass(frozen=True, eq=False)
class Model:
    kind: str = "mlp"  # or linear, tabular, gru, lstm, custom
    hidden: tuple[int, ...] | None = None
    activation: str | None = None
    logits: np.ndarray | None = None
    custom: Any = None
    prior: tuple[float, ...] | None = None
    heads: tuple[str, ...] = ()  # inputs
    input: str | None = None  # what a custom model gets: "flat", "space", or with None whichever it works on
    cell: int | None = None

    @classmethod
    def read(cls, data: Any) -> "Model":
        if isinstance(data, Model):
            return data
        if _is_custom(data):
            return cls("custom", custom=data)
        if isinstance(data, Mapping) and "module" in data:
            return cls._read_custom(data)
        if not isinstance(data, Mapping):
            return cls(values.choice(data, "model", _SETTINGS))
        kind = values.choice(data.get("kind", "mlp"), "kind", _SETTINGS)
        data = values.mapping(data, f"the {kind} model", ("kind", *_SETTINGS[kind]))
        settings: dict[str, Any] = {}
        if data.get("hidden") is not None:
            settings["hidden"] = read_hidden(data["hidden"], "hidden")
        if data.get("cell") is not None:
            settings["cell"] = values.whole(data["cell"], "cell", 1, limits.CELL)
        if "activation" in data:
            settings["activation"] = read_activation(data["activation"], "activation")
        if "logits" in data:
            settings["logits"] = values.array(data["logits"], "logits")
            if np.abs(settings["logits"]).max(initial=0) > 1e30:
                raise CoagentError("logits must be finite. A logit of -30 rules an output out.", ("logits",))
        if data.get("prior") is not None:
            settings["prior"] = _read_prior(data["prior"])
            if "logits" in data:
                raise CoagentError("prior and logits both say how the table starts. Keep one.", ("prior",))
        heads = dict.fromkeys(values.text(name, "heads") for name in values.items(data.get("heads"), "heads"))
        return cls(kind, **settings, heads=tuple(heads))

    @classmethod
    def _read_custom(cls, data: Mapping[str, Any]) -> "Model":
        data = values.mapping(data, "a model of your own", ("module", "input"))
        if not _is_custom(data["module"]):
            raise CoagentError(
                f"module must be a torch module, a function that makes one, an RLModule or its spec, but is "
                f"{brief(data['module'])}. Give it in Python.",
                ("module",),
            )
        form = None if data.get("input") is None else values.choice(data["input"], "input", ("flat", "space"))
        return cls("custom", custom=data["module"], input=form)

    def to_data(self) -> Any:
        if self.kind == "custom":
            return self.custom if self.input is None else {"module": self.custom, "input": self.input}
        settings = {
            "hidden": None if self.hidden is None else list(self.hidden),
            "cell": self.cell,
            "activation": self.activation,
            "logits": None if self.logits is None else self.logits.tolist(),
            "prior": None if self.prior is None else list(self.prior),
            "heads": self.heads[0] if len(self.heads) == 1 else list(self.heads) or None,
        }
        given = {key: value for key, value in settings.items() if value is not None}
        return {"kind": self.kind, **given} if given else self.kind


def _is_custom(data: Any) -> bool:
    return callable(data) or hasattr(data, "module_class")  # the latter is an RLModuleSpec


def read_hidden(data: Any, key: str) -> tuple[int, ...]:
    sizes = values.items(data, key)
    limits.require_within(len(sizes), limits.LAYERS, "hidden layers", "Use fewer.")
    return tuple(values.whole(size, key, 1, limits.FEATURES) for size in sizes)


def read_activation(data: Any, key: str) -> str:
    """Reads an activation's name, in any case and with or without underscores, or its class in torch.nn."""
    if isinstance(data, type) and data.__module__.startswith("torch.nn."):
        data = data.__name__
    plain = data.replace("_", "") if isinstance(data, str) else data
    return _SPELLINGS[values.choice(plain, key, _SPELLINGS)]


def _read_prior(data: Any) -> tuple[float, ...]:
    probabilities = values.array(data, "prior")
    if probabilities.ndim != 1 or (probabilities <= 0).any() or abs(probabilities.sum() - 1) > 1e-6:
        raise CoagentError(f"prior must list probabilities above 0 that add up to 1, but is {brief(data)}.", ("prior",))
    return tuple(probabilities.tolist())
