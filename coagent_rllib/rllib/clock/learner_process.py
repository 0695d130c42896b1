"""Runs each update in another process, which may die or diverge without harm.

That process keeps nothing. It gets the learner's whole state with each batch, and sends the new one back. So the
Algorithm's own learner is always the checkpoint of the last good update.
"""

import pickle
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import Any

from ray import cloudpickle

from coagent_rllib.errors import NonFiniteError, recorded_warnings, warn
from coagent_rllib.processes.child import ChildDiedError, ChildProcess, Program
from coagent_rllib.processes.priority import give_way
from coagent_rllib.rllib.compat.start import light_start
from coagent_rllib.simulators.call_monitor import CallMonitor
from coagent_rllib.simulators.env_server import Failure

_NAME = "the learner"


class LearnerProcess:
    """`deaths` and `divergences` count the updates that were lost."""

    def __init__(self, learner: Any) -> None:
        self._learner = learner
        self._program = Program(_serve, (learner.config, learner._module_spec))
        self._monitor = CallMonitor(_NAME, lambda: "The actor goes on, with the last weights.")
        self.process = self._started()
        self.deaths = self.divergences = 0

    def _started(self) -> ChildProcess:
        return ChildProcess(self._program, fresh=bool(self._learner.config.num_gpus_per_learner))  # CUDA cannot fork

    def update(self, samples: Sequence[Any], settings: Mapping[str, Any]) -> list[Any]:
        """Returns the learner's results, or none if the update was lost."""
        self.process.send(cloudpickle.dumps((self._learner.get_state(), samples, settings)))
        answer = None
        with suppress(ChildDiedError):
            answer = pickle.loads(self._monitor.call("its update", self.process.receive))
        if answer is None:
            self.deaths += 1
            warn(f"the learner has died (it {self.process.fate(1.0)}). The actor goes on, and the learner restarts.")
            self.close()
            self.process = self._started()
            return []
        if isinstance(answer, Failure):
            if not isinstance(error := answer.error(), NonFiniteError):
                raise error
            self.divergences += 1
            self._learner.forget_batches()  # one of them may be the cause
            warn(f"{error} That update is dropped, and the actor goes on with the last weights.")
            return []
        state, results, told = answer
        for message in told:
            warn(message)
        self._learner.set_state(state)
        return [results]

    def close(self) -> None:
        self.process.kill()
        self.process.join(2.0)


def _serve(pipe: Connection, load: Callable[[], Any]) -> None:
    give_way()
    warnings.simplefilter("ignore")  # ours go to the parent
    config, spec = load()
    with light_start():
        learner = config.learner_class(config=config, module_spec=spec)
        learner.build()
    while True:
        state, samples, settings = pickle.loads(pipe.recv())
        answer: Any
        try:
            with recorded_warnings() as told:
                learner.set_state(state)
                results = learner.update(episodes=samples, **settings)
            _require_finite(learner)
            answer = learner.get_state(), results, list(told)
        except Exception as error:
            answer = Failure.of(error, _NAME)
        pipe.send(cloudpickle.dumps(answer))


def _require_finite(learner: Any) -> None:
    for name, module in learner.module.items():
        if not all(tensor.isfinite().all() for tensor in module.state_dict().values()):
            raise NonFiniteError(f"the weights of {name!r} are not finite. Lower its lr, or set grad_clip.")
