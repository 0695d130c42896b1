"""Samples one env on the clock, without a pause between two fragments or for new weights."""

from collections import deque
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
from gymnasium.vector import VectorEnv

from coagent_rllib.engine.loop import Loop
from coagent_rllib.engine.realtime.execution import Execution
from coagent_rllib.engine.realtime.stepper import ClockStepper
from coagent_rllib.engine.recording.recorder import Recorder
from coagent_rllib.engine.recording.rollout import Rollout
from coagent_rllib.engine.stepper import Chooser
from coagent_rllib.engine.transition import AtomicStep, Observer
from coagent_rllib.learning.models import chooser
from coagent_rllib.learning.models.choosing import ActingModel
from coagent_rllib.policy.device.fragments import Answered, Fragment
from coagent_rllib.simulators.copies import env_seeds

_MOST_UNSETTLED = 4  # fragments. An execution that outlasts them counts as failed


class _Weights(NamedTuple):
    version: int
    choose: Chooser
    pickled: dict[str, bytes]  # by slow coagent, for its workers


class _Unsettled(NamedTuple):
    rollout: Rollout
    started: list[tuple[str, int, Execution]]  # each with its row


class ClockSampler(Observer):
    """Calls `deliver` with each fragment of `env_steps`, once its slow executions have all ended."""

    def __init__(
        self,
        env: VectorEnv,
        stepper: ClockStepper,
        env_steps: int,
        seeds: np.random.SeedSequence,
        deliver: Callable[[Fragment], Any],
    ) -> None:
        for_env, for_network = seeds.spawn(2)
        self._stepper = stepper
        self._size = env_steps
        self._deliver = deliver
        self._recorder = Recorder(stepper.wiring, 1, env_steps, all_logits=True)
        self._loop = Loop(
            env, stepper.wiring, np.random.default_rng(for_network), self, self._recorder, stepper=stepper
        )
        self._loop.seed(env_seeds(for_env, 1))
        self._versions: list[int] = []  # on each env step of this fragment
        self._started: list[tuple[str, int, Execution]] = []
        self._unsettled = deque[_Unsettled]()
        self._cut: Rollout | None = None  # whose episode goes on, until its next step has been seen

    def set_models(self, models: Mapping[str, ActingModel], version: int) -> None:
        """Prepares weights for the next tick. Any thread may call it."""
        slow = {name: node.policy for name, node in self._stepper.wiring.delayed.items() if node.policy}
        pickled = {name: cloudpickle.dumps(models[policy]) for name, policy in slow.items()}
        choose = chooser(models, self._loop.rng, one_row=True, note=self._recorder.note_logits)
        self._weights = _Weights(version, choose, pickled)

    def run(self, stopped: Callable[[], bool]) -> None:
        loop = self._loop
        loop.reset()
        loop.valid = np.ones(1, bool)
        while not stopped():
            self._stepper.ticks.wait()
            if not stopped():
                self._step(self._weights)

    def _step(self, weights: _Weights) -> None:
        for name, model in weights.pickled.items():
            self._stepper.pools[name].model = model
        self._versions.append(weights.version)
        cut = len(self._versions) == self._size
        transition, _ = self._loop.step(weights.choose, cut)
        while self._unsettled and (self._is_settled(self._unsettled[0]) or len(self._unsettled) > _MOST_UNSETTLED):
            self._deliver(_fragment(self._unsettled.popleft()))
        if cut:
            rollout = self._recorder.finish()
            rollout.version = float(np.mean(self._versions))
            self._unsettled.append(_Unsettled(rollout, self._started))
            self._cut = None if transition.done.item() else rollout
            self._recorder.begin(self._size)
            self._versions = []
            self._started = []

    def on_atomic_step(self, step: AtomicStep) -> None:
        if self._cut is not None:  # a late output may have come since, which the critic must see after the cut
            self._cut.final[-1] = step.board[0]
            self._cut = None
        self._started += [(name, self._recorder.length, execution) for name, execution in self._stepper.started]
        self._stepper.started.clear()

    @staticmethod
    def _is_settled(fragment: _Unsettled) -> bool:
        return all(execution.is_settled for _, _, execution in reversed(fragment.started))


def _fragment(own: _Unsettled) -> Fragment:
    answered = [
        Answered(name, row, execution.place[1], execution.latency, execution.result, execution.first_state)
        for name, row, execution in own.started
        if execution.result is not None and execution.latency is not None
    ]
    return Fragment(own.rollout, answered)
