"""Which model a coagent uses. This only describes it: `learning.models` builds it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from coagent_rllib.errors import CoagentError, brief
from coagent_rllib.network import limits, values

ACTIVATIONS = ("tanh", "relu", "elu", "silu")
_SETTINGS = {
    "mlp": ("hidden", "activation", "prior", "heads"),
    "linear": ("prior", "heads"),
    "tabular": ("logits", "prior"),
}


@dataclass(frozen=True, eq=False)
class Model:
    kind: str = "mlp"  # or linear, tabular, custom
    hidden: tuple[int, ...] | None = None
    activation: str | None = None
    logits: np.ndarray | None = None
    custom: Any = None
    prior: tuple[float, ...] | None = None
    heads: tuple[str, ...] = ()  # inputs

    @classmethod
    def read(cls, data: Any) -> "Model":
        if isinstance(data, Model):
            return data
        if callable(data) or hasattr(data, "module_class"):  # the latter is an RLModuleSpec
            return cls("custom", custom=data)
        if not isinstance(data, Mapping):
            return cls(values.choice(data, "model", _SETTINGS))
        kind = values.choice(data.get("kind", "mlp"), "kind", _SETTINGS)
        data = values.mapping(data, f"the {kind} model", ("kind", *_SETTINGS[kind]))
        settings: dict[str, Any] = {}
        if data.get("hidden") is not None:
            sizes = values.items(data["hidden"], "hidden")
            limits.require_within(len(sizes), limits.LAYERS, "hidden layers", "Use fewer.")
            settings["hidden"] = tuple(values.whole(size, "hidden", 1, limits.FEATURES) for size in sizes)
        if "activation" in data:
            settings["activation"] = values.choice(data["activation"], "activation", ACTIVATIONS)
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

    def to_data(self) -> Any:
        if self.kind == "custom":
            return self.custom
        settings = {
            "hidden": None if self.hidden is None else list(self.hidden),
            "activation": self.activation,
            "logits": None if self.logits is None else self.logits.tolist(),
            "prior": None if self.prior is None else list(self.prior),
            "heads": self.heads[0] if len(self.heads) == 1 else list(self.heads) or None,
        }
        given = {key: value for key, value in settings.items() if value is not None}
        return {"kind": self.kind, **given} if given else self.kind


def _read_prior(data: Any) -> tuple[float, ...]:
    probabilities = values.array(data, "prior")
    if probabilities.ndim != 1 or (probabilities <= 0).any() or abs(probabilities.sum() - 1) > 1e-6:
        raise CoagentError(f"prior must list probabilities above 0 that add up to 1, but is {brief(data)}.", ("prior",))
    return tuple(probabilities.tolist())
