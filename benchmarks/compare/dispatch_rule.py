"""A rule of thumb for Dispatch, as a scripted baseline: take the offered job that pays most for its time."""

from typing import Any

import numpy as np
from coagent_envs.dispatch import LENGTHS, PAY


def best_rate(observation: dict[str, int], info: dict[str, Any]) -> dict[str, int]:
    rates = np.divide(PAY, LENGTHS)
    return {
        name: int(np.argmax(own * info[name]["action_mask"])) for name, own in zip(observation, rates, strict=False)
    }
