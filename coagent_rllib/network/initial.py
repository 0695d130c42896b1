"""The output that a coagent holds before an episode's first step."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from coagent_rllib.errors import CoagentError, brief
from coagent_rllib.network.layout.outputs import Output
from coagent_rllib.parsing import values


@dataclass(frozen=True, eq=False)
class Initial:
    """A fixed `value`, or `probabilities` over a Discrete output, or else uniform (zeros for a Box)."""

    value: np.ndarray | None = None
    probabilities: np.ndarray | None = None

    @classmethod
    def read(cls, data: Any) -> "Initial":
        if isinstance(data, Initial):
            return data
        if isinstance(data, str) and data[:1].isalpha():
            values.choice(data, "initial", ("uniform",))
            return cls()
        if not isinstance(data, Mapping):
            return cls(value=values.array(data, "initial"))
        given = values.mapping(data, "initial", ("probabilities",)).get("probabilities")
        probabilities = values.array(given, "probabilities")
        if (
            probabilities.ndim != 1
            or ((probabilities < 0) | (probabilities > 1)).any()
            or abs(probabilities.sum() - 1) > 1e-6
        ):
            raise CoagentError(
                f"initial probabilities must each lie from 0 to 1 and add up to 1, but are {brief(given)}.",
                ("initial",),
            )
        return cls(probabilities=probabilities)

    def to_data(self) -> Any:
        if self.probabilities is not None:
            return {"probabilities": self.probabilities.tolist()}
        if self.value is None:
            return "uniform"
        exact = (np.abs(self.value) < 2**53).all() and (self.value % 1 == 0).all()
        return (self.value.astype(np.int64) if exact else self.value).tolist()

    def check(self, output: Output) -> None:
        if self.value is not None:
            raw = output.raw(self.to_data(), "initial")
            if (output.seen(raw).astype(np.float32) != raw).any():
                raise CoagentError(
                    f"initial is {brief(self.to_data())}, which is outside {brief(output.space)}.", ("initial",)
                )
        if self.probabilities is not None and output.sizes != (len(self.probabilities),):
            raise CoagentError(
                f"initial lists {len(self.probabilities)} probabilities, but the output is {brief(output.space)}. "
                "List one for each value of a Discrete output.",
                ("initial",),
            )

    def draw(
        self, output: Output, shape: tuple[int, int], rng: np.random.Generator, dtype: type = np.float32
    ) -> np.ndarray:
        """Draws raw outputs, which broadcast to [*shape, components]."""
        if self.value is not None:
            return output.raw(self.value, "initial", dtype)
        if output.mixed:
            raw = np.zeros((*shape, output.width), np.float32)
            raw[..., output.mixed.is_discrete] = self.draw(output.mixed.discrete, shape, rng)
            return raw
        if not output.sizes:
            return np.zeros(output.width, np.float32)
        uniform = rng.random((*shape, output.width))
        if self.probabilities is not None:
            return np.searchsorted(np.cumsum(self.probabilities)[:-1], uniform, side="right").astype(np.float32)
        return np.floor(uniform * output.sizes).astype(np.float32)
