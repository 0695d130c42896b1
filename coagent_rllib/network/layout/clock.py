"""What a critic needs to know about the time within an episode."""

import numpy as np

from coagent_rllib.network.network import Network

_LONGEST_ONE_HOT = 64


class Clock:
    """Writes columns for the first step, the phase of each period, and, for execute functions, the count."""

    def __init__(self, network: Network) -> None:
        coagents = network.coagents.values()
        periods = {network.substeps} | {c.execute.period for c in coagents}
        self._periods = sorted(periods - {1})
        self._first = any(c.execute_first for c in coagents)
        self._count = any(c.calls_function for c in coagents)
        self.width = self._first + self._count + sum(p if p <= _LONGEST_ONE_HOT else 1 for p in self._periods)

    def write(self, out: np.ndarray, step: np.ndarray) -> None:
        if self._first:
            out[:, 0] = step == 0
        if self._count:
            out[:, int(self._first)] = np.log1p(step) / 8
        column = self._first + self._count
        for period in self._periods:
            phase = (step % period)[:, None]
            block = phase == np.arange(period) if period <= _LONGEST_ONE_HOT else phase / period
            out[:, column : column + block.shape[1]] = block
            column += block.shape[1]
