"""The step of a network on a clock. It differs from `Stepper` only in who delivers a slow output, and when."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from coagent_rllib.engine.blackboard import ALL
from coagent_rllib.engine.realtime.execution import Execution
from coagent_rllib.engine.realtime.pool import Pool
from coagent_rllib.engine.realtime.tick_log import TickLog
from coagent_rllib.engine.realtime.ticks import Ticks
from coagent_rllib.engine.stepper import Chooser, Stepper
from coagent_rllib.engine.under_way import FREE, UNANSWERED, UnderWay
from coagent_rllib.network.layout.node import Node
from coagent_rllib.network.layout.wiring import Wiring
from coagent_rllib.parsing.spaces import pick
from coagent_rllib.simulators.infos import Infos

_THE_ENV = np.zeros(1, int)


@dataclass(frozen=True)
class ClockOptions:
    filtered: Callable[
        [str, np.ndarray], np.ndarray
    ]  # takes a coagent's name and inputs, and gives what its model reads
    on_arrival: bool = False  # whether an output shows as soon as it comes, and not after its latency
    hardware_delays: Mapping[str, int] = field(default_factory=dict)  # by coagent: the age of an output that is new
    on_failure: Callable[[str, Exception], Any] | None = None
    log: TickLog | None = None
    for_training: bool = False


class ClockStepper(Stepper):
    """Runs one env."""

    def __init__(self, wiring: Wiring, ticks: Ticks, pools: Mapping[str, Pool], options: ClockOptions) -> None:
        super().__init__(wiring, 1, np.random.default_rng(), for_critic=options.for_training)
        self._shown_under_way = []  # their outputs and due times are not known yet: see `UnderWayReplay`
        self.started: list[tuple[str, Execution]] = []  # in training, until a recorder takes them
        self.ticks = ticks
        self.pools = pools
        self._options = options
        self.greedy = False
        # Late outputs can fill more slots than simulated time ever does.
        self.under_way = {name: UnderWay(node, 1, node.coagent.concurrency) for name, node in wiring.delayed.items()}
        self._seeded_by: np.random.Generator | None = None
        self._lost = 0  # atomic steps of this episode's missed ticks
        self._observation: Any = None

    def restart(self, rows: np.ndarray | slice = ALL) -> None:
        for pool in self.pools.values():
            pool.end_episode(self.step.item())
        if self._seeded_by is not self.rng:  # a stream apart, so that the network's own draws are those of simulation
            self._seeded_by, self._seeds = self.rng, self.rng.spawn(1)[0]
        self.ticks.restart()
        self._lost = 0
        super().restart(rows)

    def observe(self, observation: Any, info: Infos, raw: Any = None) -> None:
        super().observe(observation, info, raw)
        if self._options.log is not None:
            self._observation = pick(self.wiring.observation_space, observation, 0)

    def observe_one(self, observation: Any, info: Mapping[str, Any], raw: Any = None) -> None:
        super().observe_one(observation, info, raw)
        self._observation = observation

    def now(self) -> np.ndarray:
        return self.step + self._lost

    def age_at_once(self, node: Node) -> int:
        return self._options.hardware_delays.get(node.name, 0)

    def decide(self, choose: Chooser, on_atomic_step: Callable[[], None] | None = None) -> None:
        self.ticks.begin()
        lost = self.ticks.lost * self.wiring.network.substeps
        if lost > self._lost:
            for playback in self.playbacks.values():
                playback.age += lost - self._lost
            self._lost = lost
        if self._collect():
            super().arrive()
        self._report_failures()
        if (log := self._options.log) is None:
            super().decide(choose, on_atomic_step)
            self.ticks.end()
            return

        def note() -> None:
            log.note_atomic_step(self)
            if on_atomic_step:
                on_atomic_step()

        super().decide(choose, note)
        log.note_tick(self.ticks, self.ticks.end(), self._observation, self.action_one())

    def _report_failures(self) -> None:
        for name, pool in self.pools.items():
            while pool.failed:
                error = pool.failed.popleft()
                if self._options.log is not None:
                    self._options.log.note_failure(self.ticks, name, error)
                if self._options.on_failure is not None:
                    self._options.on_failure(name, error)

    def arrive(self) -> None:
        if self.step.item() % self.wiring.network.substeps:  # an env step's first looks for answers on its tick
            self._collect()
        super().arrive()

    def _start_delayed(self, node: Node) -> Any:
        if self.pools[node.name].alive:
            return super()._start_delayed(node)
        self.executed[node.name].fill(False)  # or the new worker would begin with inputs that have grown old
        return False

    def execute(self, node: Node, choose: Any, everywhere: bool = False) -> None:
        """Hands the execution of a coagent with a latency to its workers."""
        if node.name not in self.pools:
            return super().execute(node, choose, everywhere)
        if not self.executed[node.name].any():
            return
        request: dict[str, Any]
        if node.coagent.learns:
            inputs = self._options.filtered(node.name, self.inputs(node))
            request = {"inputs": inputs, "seed": None if self.greedy else self._seeds.random()}
        else:
            request = {"inputs": self.function_inputs(node, _THE_ENV)}
        under_way = self.under_way[node.name]
        place = under_way.started
        due = under_way.due[place]
        under_way.due[place] = UNANSWERED
        execution = self.pools[node.name].submit(request, place, due, self.step.item())
        if self._options.for_training:
            self.started.append((node.name, execution))

    def _collect(self) -> bool:
        """Fills the slots of the executions that have been answered, and frees those that have failed."""
        found = False
        for name, pool in self.pools.items():
            for execution in pool.collect(self.step.item()):
                under_way = self.under_way[name]
                place = execution.place
                found = True
                if (result := execution.result) is None:
                    under_way.due[place] = FREE
                else:
                    under_way.due[place] = execution.began if self._options.on_arrival else execution.due
                    under_way.outputs[place] = result.output[place[:2]]
                    if execution.state is not None and result.state is not None:  # which only a critic reads here
                        self.model_state[name][place[:2]] = result.state[place[:2]]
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
