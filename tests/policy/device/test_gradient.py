"""On a stepped clock, with late, failed and dropped executions and lagging weights, the gradient is the exact one."""

import threading
from dataclasses import replace

import numpy as np
import pytest
import torch
from gymnasium.spaces import Discrete

from coagent_rllib import CoagentPolicy, Network, exact_gradient
from coagent_rllib.engine.realtime.work import drawing
from coagent_rllib.engine.realtime.worker import Kind, Reply, Worker
from coagent_rllib.engine.recording.sampler import Sampler
from coagent_rllib.learning.models import build_models, chooser
from coagent_rllib.learning.models.frozen.conversion import frozen
from coagent_rllib.learning.update.history import as_drawn, caught_up
from coagent_rllib.network.layout.wiring import Wiring
from coagent_rllib.policy.device.fragments import Completion
from coagent_rllib.policy.device.sampler import ClockSampler
from coagent_rllib.policy.realtime import Realtime
from coagent_rllib.simulators.vector_envs import vectorise
from tests.learning.update.test_deliveries import Ladder
from tests.learning.update.test_reuse import GAMMA, READER, agrees, estimates, flat, moved

pytestmark = pytest.mark.filterwarnings("ignore:the worker of coagent")


class Stepped(Worker):
    """Is both the clock, at 1 Hz, and the one worker. `fate` gives the ticks of each call, or None if it fails."""

    def __init__(self, fate):
        self.fate, self.now, self.changed = fate, 0, threading.Condition()
        self.reply, self.due, self.asked = Reply(Kind.READY), 0, 0

    def monotonic(self):
        return self.now

    def sleep(self, seconds):
        with self.changed:
            assert self.changed.wait_for(lambda: self.asked == len(self.submitted), 30)
            self.now += 1
            self.changed.notify_all()
        if self.submitted and self.due <= self.now:
            assert self.submitted[-1].ended.wait(30)

    def send(self, request):
        ticks = self.fate()
        with self.changed:
            self.reply = Reply(Kind.ANSWER, self.answer(*request)) if ticks else Reply(Kind.ERROR, "no answer")
            self.due, self.asked = self.now + (ticks or 1), self.asked + 1
            self.changed.notify_all()

    def wait(self, seconds):
        with self.changed:
            return self.changed.wait_for(lambda: self.reply is not None and self.due <= self.now, seconds)

    def receive(self):
        reply, self.reply = self.reply, None
        return reply

    def stop(self):
        pass

    def join(self, seconds):
        return True


def on_the_clock(wiring, weights, fate, fragments, size, monkeypatch):
    """Samples the Ladder. `weights` has the models for each fragment in turn, over and over."""
    clock, found, complete = Stepped(fate), [], Completion(wiring)

    class Homing(Ladder):
        def reset(self, **arguments):
            for _ in range(3):  # in which the last episode's call ends
                clock.sleep(1)
            return super().reset(**arguments)

    def deliver(fragment):
        found.append(complete(fragment))
        sampler.set_models(weights[len(found) % len(weights)], len(found))

    clock.answer, clock.submitted = drawing(weights[0]["slow"]), []
    monkeypatch.setattr("coagent_rllib.policy.realtime._maker", lambda *_: lambda: clock)
    with Realtime(CoagentPolicy(wiring, weights[0]), 1, None, None, clock, for_training=True) as running:
        for pool in running.stepper.pools.values():
            submit = pool.submit
            pool.submit = lambda *given, submit=submit: clock.submitted.append(submit(*given)) or clock.submitted[-1]
        env = vectorise([Homing], resets_by_step=False)
        sampler = ClockSampler(env, running.stepper, size, np.random.SeedSequence(0), deliver)
        sampler.set_models(weights[0], 0)
        sampler.run(lambda: len(found) >= fragments)
    return found


def network(**slow):
    slow = {"output": 2, "initial": 0, "model": "tabular", **slow}
    return Network({"slow": slow, "act": READER | {"inputs": ["slow"]}}, "act")


def wired(network):
    return Wiring(network, Discrete(4), Discrete(2))


@pytest.mark.slow
def test_it_is_the_exact_gradient_for_the_latencies_that_occurred(monkeypatch):
    """A failure that shows on the next tick is, to the solver, a step without a start."""
    wiring, rng = wired(network(latency=1)), np.random.default_rng(0)
    models = build_models(wiring)
    older = [moved(models, lambda table, by=by: torch.tensor([by, -by])) for by in (0.5, 0.3)]
    weights = [{name: frozen(model) for name, model in own.items()} for own in older]
    fate = lambda: rng.choice([0, 1, 2, 3], p=[0.25, 0.15, 0.375, 0.225])
    rollouts = on_the_clock(wiring, weights, fate, 40, 400, monkeypatch)
    occurred = network(latency={"probabilities": [0, 0.2, 0.5, 0.3]}, execute=0.75)
    exact = flat(exact_gradient(Ladder(), occurred, GAMMA).gradient, models)

    def found(change=lambda rollout: rollout):
        return estimates([[caught_up(change(rollout), wiring, models)] for rollout in rollouts], wiring, models)

    assert agrees(found(), exact)
    assert not agrees(found(), flat(exact_gradient(Ladder(), network(latency=1), GAMMA).gradient, models))
    assert not agrees(found(lambda rollout: as_drawn(replace(rollout, logits=None), wiring, models)), exact)


@pytest.mark.parametrize("size", [4, 7])
@pytest.mark.parametrize("keys", [{}, {"chunk": 3, "max_age": 2}])
def test_a_critic_reads_what_it_would_in_simulated_time_even_of_a_dropped_execution(size, keys, monkeypatch):
    sure = {"model": {"kind": "tabular", "logits": [-30, 30] * keys.get("chunk", 1)}}
    late, planned = (wired(network(latency={"low": low, "high": 3}, **keys, **sure)) for low in (3, 1))
    models = build_models(late)
    monkeypatch.setattr("coagent_rllib.network.latency.Latency.draw", lambda self, count, rng: self.low)
    rollouts = on_the_clock(planned, [models], lambda: 3, 3, size, monkeypatch)
    simulated = Sampler(vectorise([Ladder], resets_by_step=False), late, 0)
    for rollout in rollouts[:3]:
        expected = simulated.fragment(chooser(models, simulated.rng), size)
        for boards in ("board", "final"):
            own, due = (getattr(one, boards)[..., late.critic_columns] for one in (rollout, expected))
            np.testing.assert_array_equal(own, due)
