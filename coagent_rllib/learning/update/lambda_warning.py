"""Warns when env steps last so long that `lambda_`, which holds for each unit of time, leaves no trace."""

from collections.abc import Sequence
from weakref import WeakSet

import numpy as np

from coagent_rllib.engine.recording.rollout import Rollout
from coagent_rllib.errors import warn
from coagent_rllib.network.layout.wiring import Wiring

_NEAR_ZERO = 0.1
_MEANT_TO_LAST = 0.5  # a lower lambda_ asks for a short trace
_warned: WeakSet[Wiring] = WeakSet()  # the figures differ by batch, so Python would not drop the repeats


def check_lambda(rollouts: Sequence[Rollout], wiring: Wiring, lambda_: float) -> None:
    if durations := [one.duration[one.valid & one.moved] for one in rollouts if one.duration is not None]:
        warn_of_lost_trace(np.concatenate(durations), wiring, lambda_)


def warn_of_lost_trace(durations: np.ndarray, wiring: Wiring, lambda_: float) -> None:
    """Warns, once for each wiring, if `lambda_` to the power of the median duration is near 0."""
    if wiring in _warned or lambda_ < _MEANT_TO_LAST or not len(durations):
        return
    typical = float(np.median(durations))
    if lambda_**typical < _NEAR_ZERO:
        _warned.add(wiring)
        digits = 3 + int(np.log10(typical) - np.log10(1 - lambda_))
        warn(
            f"lambda_ holds for each unit of the env's time, and a typical env step lasts {typical:.4g}. So "
            f"{lambda_:g} is {lambda_**typical:.2g} for each step, and later rewards reach a decision only through the "
            f"critic. For {lambda_:g} a step, set lambda_ to {lambda_ ** (1 / typical):.{digits}f}."
        )
