"""The vector sampler with `function_workers`: a function's call is awaited only when its output is due.

The critic reads outputs that are under way, which are then not known while their steps are recorded. So those columns
are written when the rollout is finished, and come out exactly as they would without workers.
"""

from concurrent.futures import Future
from typing import Any, NamedTuple

import numpy as np
from gymnasium.vector import VectorEnv

from coagent_rllib.engine.function_workers import FunctionWorkers
from coagent_rllib.engine.groups import GroupedStepper
from coagent_rllib.engine.recording.recorder import Recorder
from coagent_rllib.engine.recording.replay import UnderWayReplay
from coagent_rllib.engine.recording.rollout import Rollout
from coagent_rllib.engine.recording.sampler import Sampler
from coagent_rllib.network.layout.node import Node
from coagent_rllib.network.layout.wiring import Wiring


class _Call(NamedTuple):
    name: str
    row: int  # of the rollout
    envs: np.ndarray
    future: "Future[np.ndarray]"


class _AwaitingStepper(GroupedStepper):
    def __init__(self, wiring: Wiring, size: int, workers: FunctionWorkers) -> None:
        super().__init__(wiring, size, np.random.default_rng())
        self._workers = workers
        self._shown_under_way = [name for name in self._shown_under_way if name not in workers.names]
        self._awaited: dict[tuple[str, int, int], tuple[_Call, int]] = {}  # by coagent, env and slot
        self.calls: list[_Call] = []
        self.row = 0

    def answers(self, node: Node, rows: np.ndarray) -> np.ndarray:
        """Starts the calls, and returns zeros for those that are not due yet."""
        name = node.name
        if name not in self._workers.names:
            return super().answers(node, rows)
        raw = np.zeros((self.size, 1, node.output.width), node.forms.dtype)
        calls = [
            _Call(name, self.row, envs, self._workers.submit(name, self.function_inputs(node, envs), len(envs)))
            for envs in ([rows] if node.coagent.batched else rows[:, None])
        ]
        under_way = self.under_way.get(name)
        for call in calls:
            if under_way is None or not under_way.latency[call.envs].all():
                raw[call.envs] = self._workers.result(name, call.future)
        if under_way is not None:
            self.calls += calls
            slot_of = dict(zip(under_way.started[0].tolist(), under_way.started[2].tolist(), strict=True))
            for call in calls:
                for index, env in enumerate(call.envs.tolist()):
                    self._awaited[name, env, slot_of[env]] = call, index
        return raw[rows]

    def advance(self) -> None:
        self.row += 1
        super().advance()

    def arrive(self) -> None:
        for name, under_way in self.under_way.items():
            for env, slot in np.argwhere(under_way.due[:, 0] <= self.step[:, None]).tolist():
                if (awaited := self._awaited.pop((name, env, slot), None)) is not None:
                    call, index = awaited
                    under_way.outputs[env, :, slot] = self._workers.result(name, call.future)[index]
        super().arrive()


class _AwaitingRecorder(Recorder):
    def __init__(self, stepper: _AwaitingStepper, workers: FunctionWorkers) -> None:
        self._stepper = stepper
        self._workers = workers
        wiring = stepper.wiring
        self._replay = UnderWayReplay(wiring, [name for name in workers.names if name in wiring.delayed], stepper.size)
        super().__init__(wiring, stepper.size)

    def begin(self, env_steps: int) -> None:
        super().begin(env_steps)
        self._stepper.calls = []
        self._stepper.row = 0

    def finish(self) -> Rollout:
        rollout = super().finish()
        for call in self._stepper.calls:
            if call.row < self.length:
                rollout.outputs[call.name][call.row, call.envs] = self._workers.result(call.name, call.future)
        self._replay.write(rollout, rollout.executed, rollout.latency or {})
        return rollout


def awaiting_sampler(env: VectorEnv, wiring: Wiring, seed: Any, workers: FunctionWorkers) -> Sampler:
    stepper = _AwaitingStepper(wiring, env.num_envs, workers)
    return Sampler(env, wiring, seed, stepper=stepper, recorder=_AwaitingRecorder(stepper, workers))
