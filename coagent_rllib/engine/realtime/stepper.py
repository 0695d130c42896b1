"""The step of a network on a clock. It differs from `Stepper` only in who delivers a slow output, and when."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from coagent_rllib.engine.blackboard import ALL
from coagent_rllib.engine.realtime.pool import Execution, Pool
from coagent_rllib.engine.realtime.ticks import Ticks
from coagent_rllib.engine.stepper import Chooser, Stepper
from coagent_rllib.engine.under_way import FREE, UNANSWERED, UnderWay
from coagent_rllib.network.layout.wiring import Node, Wiring

_THE_ENV = np.zeros(1, int)


class ClockStepper(Stepper):
    """Runs one env. `filtered` takes a coagent's name and inputs, and returns what its model reads."""

    def __init__(
        self, wiring: Wiring, ticks: Ticks, pools: Mapping[str, Pool], filtered: Callable[[str, np.ndarray], np.ndarray]
    ) -> None:
        super().__init__(wiring, 1, np.random.default_rng(), clocked=False)
        self.ticks = ticks
        self.pools = pools
        self._filtered = filtered
        self.greedy = False
        # Late outputs can fill more slots than simulated time ever does.
        self.under_way = {name: UnderWay(node, 1, node.coagent.concurrency) for name, node in wiring.delayed.items()}
        self._seeded_by: np.random.Generator | None = None

    def restart(self, rows: np.ndarray | slice = ALL) -> None:
        for pool in self.pools.values():
            pool.end_episode(self.step.item())
        if self._seeded_by is not self.rng:  # a stream apart, so that the network's own draws are those of simulation
            self._seeded_by, self._seeds = self.rng, self.rng.spawn(1)[0]
        self.ticks.restart()
        super().restart(rows)

    def decide(self, choose: Chooser, on_atomic_step: Callable[[], None] | None = None) -> None:
        self.ticks.begin()
        if self._collect():
            super().arrive()
        super().decide(choose, on_atomic_step)
        self.ticks.end()

    def arrive(self) -> None:
        if self.step.item() % self.wiring.network.substeps:  # an env step's first looks for answers on its tick
            self._collect()
        super().arrive()

    def execute(self, node: Node, choose: Any, everywhere: bool = False) -> None:
        """Hands the execution of a coagent with a latency to its workers."""
        if node.name not in self.pools:
            return super().execute(node, choose, everywhere)
        if not self.executed[node.name].any():
            return
        request: tuple[Any, ...]
        if node.coagent.learns:
            request = self._filtered(node.name, self.inputs(node)), None if self.greedy else self._seeds.random()
        else:
            request = (self.function_inputs(node, _THE_ENV),)
        under_way = self.under_way[node.name]
        place = under_way.started
        due = under_way.due[place]
        under_way.due[place] = UNANSWERED
        self.pools[node.name].submit(Execution(request, place, due, self.step.item()))

    def _collect(self) -> bool:
        """Fills the slots of the executions that have been answered, and frees those that have failed."""
        found = False
        for name, pool in self.pools.items():
            for execution in pool.collect(self.step.item()):
                under_way = self.under_way[name]
                place = execution.place
                found = True
                under_way.due[place] = FREE if execution.output is None else execution.due
                if execution.output is not None:
                    under_way.outputs[place] = execution.output[place[:2]]
        return found

    def report(self) -> dict[str, Any]:
        pools = self.pools.items()
        return {
            "ticks": self.ticks.count,
            "missed_ticks": self.ticks.missed / max(1, self.ticks.count),
            "late": {name: pool.late(self.step.item()) for name, pool in pools},
            "failures": {name: pool.failures for name, pool in pools},
            "latency": {name: pool.latency() for name, pool in pools},
        }
