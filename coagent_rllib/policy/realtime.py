"""Runs a trained network on a real clock. docs/latency.md explains it."""

import copy
import importlib
import time
import weakref
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from coagent_rllib.engine.functions import FunctionCall
from coagent_rllib.engine.realtime.pool import Pool
from coagent_rllib.engine.realtime.process_worker import ProcessWorker, program_of
from coagent_rllib.engine.realtime.stepper import ClockStepper
from coagent_rllib.engine.realtime.thread_worker import ThreadWorker
from coagent_rllib.engine.realtime.ticks import Ticks
from coagent_rllib.engine.realtime.worker import Work, Worker, pickled
from coagent_rllib.errors import CoagentError, brief, located, suggest
from coagent_rllib.learning.models import PolicyModel
from coagent_rllib.network.layout.wiring import Wiring
from coagent_rllib.parsing import values

if TYPE_CHECKING:
    from coagent_rllib.policy.trained import CoagentPolicy

WORKERS = ("process", "thread", "ray")
_RAY_WORKER = "coagent_rllib.rllib.ray_worker"  # imported by name, since a policy needs no Ray


class Realtime:
    """Acts like its policy, once on each tick. Get one from `CoagentPolicy.realtime`, and close it."""

    def __init__(
        self, policy: "CoagentPolicy", hz: float, workers: Mapping[str, Any] | None, timeout: float | None, clock: Any
    ) -> None:
        wiring = policy.wiring
        ticks = Ticks(values.number(hz, "hz", 1e-6), clock or time)
        timeout = None if timeout is None else values.number(timeout, "timeout", 1e-6)
        kinds = _read_workers(wiring, workers)
        if policy.connectors.running and policy.connectors.by_turns:
            raise CoagentError(
                "this policy's connectors run on each coagent's turn, which a clock does not wait for. "
                "Train it with sampler='vector'."
            )
        with ExitStack() as stack, ExitStack() as first:
            pools = {}
            for name, node in wiring.delayed.items():
                work = (
                    partial(_sampling, policy.models[node.policy])
                    if node.policy
                    else FunctionCall(wiring, node).prepare
                )
                with located(label=f"coagent {name!r}"):
                    pools[name] = pool = Pool(wiring, node, _maker(name, *kinds[name], work), ticks, timeout)
                    stack.callback(pool.join)
                    first.callback(pool.stop)  # all are stopped before any is waited for
                    pool.start()
            for pool in pools.values():
                pool.await_ready()
            self.stepper = ClockStepper(wiring, ticks, pools, policy.connectors.filters.inputs)
            for name in wiring.fixed.keys() - pools.keys():
                self.stepper.functions[name].prepare()  # or the first tick would import it
            connectors = replace(policy.connectors, running=copy.copy(policy.connectors.running))  # for its own episode
            self._policy = type(policy)(wiring, policy.models, policy.trained_on, connectors, stepper=self.stepper)
            stack.push(first.pop_all())
            self._close = weakref.finalize(self, stack.pop_all().close)

    def reset(self, seed: int | None = None) -> None:
        """Begins an episode, whose first tick is the next call of `act`. What is under way is dropped."""
        self._require_open()
        self._policy.reset(seed)

    def act(
        self,
        observation: Any,
        info: Mapping[str, Any] | None = None,
        *,
        greedy: bool = False,
        reward: float | None = None,
    ) -> Any:
        """Waits for the next tick, and never for a worker. The arguments are those of `CoagentPolicy.act`."""
        self._require_open()
        self.stepper.greedy = greedy
        return self._policy.act(observation, info, greedy=greedy, reward=reward)

    def report(self) -> dict[str, Any]:
        """Returns `ticks`, `missed_ticks`, and by coagent `late`, `failures` and `latency`, over all episodes."""
        return self.stepper.report()

    def close(self) -> None:
        """Ends the workers."""
        self._close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _require_open(self) -> None:
        if not self._close.alive:
            raise CoagentError("its workers have been closed. Call policy.realtime() again.")


def _read_workers(wiring: Wiring, given: Any) -> dict[str, tuple[str, dict[str, Any]]]:
    """Returns the kind of each worker, with the options of a Ray actor."""
    found: dict[str, tuple[str, dict[str, Any]]] = dict.fromkeys(wiring.delayed, (WORKERS[0], {}))
    for name, kind in values.mapping(given, "workers").items():
        if name not in wiring.nodes:
            raise CoagentError(f"workers names no coagent: {brief(name)}. {suggest(name, wiring.nodes)}")
        if name not in found:
            raise CoagentError(
                f"workers names coagent {name!r}, which has no latency, and so runs in the caller. Give it one, as in "
                "CoagentPolicy.load(path, network=network)."
            )
        key = f"the worker of coagent {name!r}"
        if isinstance(kind, Mapping) and kind:
            found[name] = "ray", values.mapping(values.mapping(kind, key, ("ray",))["ray"], "ray")
        else:
            found[name] = values.choice(kind, key, WORKERS), {}
    return found


def _maker(name: str, kind: str, options: Mapping[str, Any], work: Work) -> Callable[[], Worker]:
    if kind == "thread":
        return partial(ThreadWorker, work, name)
    if kind == "process":
        return partial(ProcessWorker, program_of(work))
    return partial(importlib.import_module(_RAY_WORKER).RayWorker, pickled(work), options)


def _sampling(model: PolicyModel) -> Callable[..., tuple[np.ndarray, np.ndarray]]:
    """Runs in a worker. A request has the inputs, a seed from 0 to 1 or None for greedy, and any state."""
    step = model.sampling_step(one_row=True)
    empty = model.blueprint.initial_state(1)

    def answer(inputs: np.ndarray, seed: float | None, state: np.ndarray = empty) -> tuple[np.ndarray, np.ndarray]:
        logits, state = step(inputs, state)
        rng = None if seed is None else np.random.default_rng(int(seed * 2**53))
        return np.array(model.distribution.draw(logits, rng)), state.copy()  # the step reuses its buffers

    return answer
