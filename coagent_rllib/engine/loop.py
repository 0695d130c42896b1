"""The one loop over env steps. Whatever records, learns from or shows those steps is an observer of it."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv

from coagent_rllib.engine.state import require_finite_reward
from coagent_rllib.engine.stepper import Chooser, Stepper
from coagent_rllib.errors import CoagentError, brief
from coagent_rllib.network.layout.wiring import Wiring
from coagent_rllib.simulators.copies import Copies
from coagent_rllib.simulators.infos import Infos
from coagent_rllib.simulators.vector_envs import ListsInfos


class EndlessError(Exception):
    """An episode has outlasted the limit that the caller gave."""


class Observer:
    """The hooks of a loop, in the order of an env step. Each reads the loop's public attributes."""

    def on_reset(self, loop: "Loop") -> None:
        """Runs before all envs are reset."""

    def on_atomic_step(self, loop: "Loop") -> None:
        """Runs when every coagent has had its turn."""

    def on_action(self, loop: "Loop") -> None:
        """Runs before the envs get `loop.action`, which it may replace."""

    def on_outcome(self, loop: "Loop") -> None:
        """Runs when the envs have answered, before the network sees it. It may set `loop.seen`."""

    def on_env_step(self, loop: "Loop") -> None:
        """Runs when the step is counted. Where it is `unfinished`, the stepper holds the observation after it."""

    def on_begin(self, loop: "Loop", rows: np.ndarray) -> None:
        """Runs when these envs have been reset without a step. It may set `loop.seen`."""


class Loop:
    """Runs a network in all copies of an env at once. Its arrays have one entry for each copy."""

    stepper_class = Stepper

    def __init__(
        self,
        env: VectorEnv,
        wiring: Wiring,
        rng: np.random.Generator,
        *observers: Observer,
        stepper: Stepper | None = None,
    ) -> None:
        self.copies, self.stepper = Copies(env), stepper or self.stepper_class(wiring, env.num_envs, rng)
        self.stepper.rng = rng
        self.wiring, self.size, self.rng, self.observers = wiring, env.num_envs, rng, list(observers)
        self._omits = bool(wiring.actions.omitted)
        if self._omits and not isinstance(env, ListsInfos):
            raise CoagentError(
                f"{brief(list(wiring.actions.omitted))} omit their action when idle, which a native vector env's batch "
                "cannot show. Use single envs, with gym_env_vectorize_mode: sync, or give idle a value."
            )
        self.action: Any = None
        self.seen: Any = None  # what the network sees in place of the envs' observations
        self.valid = np.zeros(self.size, bool)  # whether the present step counts
        # Of the last step, where it counted. It `ends` an episode or a fragment, `unfinished` if without termination.
        self.reward = np.zeros(self.size)
        self.terminated = self.done = self.ends = self.unfinished = self.valid
        self.returns = np.zeros(self.size)  # of the running episodes
        self.agent_returns: np.ndarray | None = None  # [N, agents], if the env has rewards by agent
        self.episode = np.arange(self.size)  # their numbers in `play`, in the order in which they began
        self.env_steps = 0  # that have counted since `run` or `play` was called
        self.admitting = True  # whether an episode that begins now counts
        self.running = False  # whether `run` goes on with the present episodes

    @property
    def lengths(self) -> np.ndarray:
        """The env steps of the running episodes."""
        return self.stepper.step // self.wiring.network.substeps

    def run(self, choose: Chooser, env_steps: int, *, reset: bool = False) -> None:
        """Goes on where the last call ended, for `env_steps` and less than one step of all envs more."""
        if reset or not self.running:
            self.reset()
        self.running, self.admitting, self.env_steps = False, True, 0  # after an error, the envs' state is unknown
        while self.env_steps < env_steps:
            self.valid = ~self.copies.resetting
            self.step(choose, cut=bool(self.env_steps + np.count_nonzero(self.valid) >= env_steps))
        self.running = True

    def play(
        self, choose: Chooser, count: float = math.inf, env_steps: float = math.inf, longest: float = math.inf
    ) -> None:
        """Plays whole episodes, and begins new ones until `count` have begun or `env_steps` have passed.

        Every episode that begins is finished. Keeping the first to finish would favour short ones.
        """
        self.running, self.env_steps, self.episode = False, 0, np.arange(self.size)
        self.reset()
        self.valid = self.episode < count
        begun = int(self.valid.sum())
        self.admitting = begun < count
        while self.valid.any() or self.admitting:
            fresh = self.step(choose)
            self.valid = self.valid & ~self.done
            if longest < math.inf and (self.lengths[self.valid] > longest).any():
                raise EndlessError
            if self.admitting and self.env_steps < env_steps and fresh.any():
                admitted = np.flatnonzero(fresh & (fresh.cumsum() <= count - begun))
                self.valid[admitted], self.episode[admitted] = True, begun + np.arange(len(admitted))
                begun += len(admitted)
            self.admitting = begun < count and self.env_steps < env_steps

    def reset(self) -> None:
        """Begins an episode in every env."""
        self.stepper.restart()
        for observer in self.observers:
            observer.on_reset(self)
        self.copies.reset()
        for observer in self.observers:
            observer.on_begin(self, np.ones(self.size, bool))
        self._observe(self.copies.observation, self.copies.info)
        self.returns[:], self.agent_returns = 0, None

    def step(self, choose: Chooser, cut: bool = False) -> np.ndarray:
        """Takes one env step, and returns which envs begin an episode after it. `cut` ends a fragment."""
        stepper, copies, valid = self.stepper, self.copies, self.valid
        stepper.signals.idle = copies.resetting
        stepper.decide(choose, self._on_atomic_step)
        self.action = stepper.action()
        for observer in self.observers:
            observer.on_action(self)
        if self._omits:
            copies.step([stepper.action_of(self.action, row) for row in range(self.size)], each=True)
        else:
            copies.step(self.action)
        if stepper.rewards.wanted:
            copies.reward = stepper.rewards.read(copies.reward, *copies.last(), ~copies.resetting)
        for observer in self.observers:
            observer.on_outcome(self)
        self._count(valid, cut)
        for observer in self.observers:
            observer.on_env_step(self)
        fresh = copies.resume()
        if np.count_nonzero(fresh):  # which takes a third of the time of `any`
            for observer in () if copies.resets_by_step else self.observers:
                observer.on_begin(self, fresh)
            stepper.restart(fresh)
            self.returns[fresh] = 0
            if self.agent_returns is not None:
                self.agent_returns[fresh] = 0
        self._observe(copies.observation, copies.info)
        return fresh

    def seed(self, seeds: Iterable[int]) -> None:
        """Gives the next resets these env seeds, one for each episode in the order in which they begin."""
        self.copies.seeds = iter(seeds)

    def _count(self, valid: np.ndarray, cut: bool) -> None:
        copies = self.copies
        self.reward = np.where(valid, copies.reward, 0)
        require_finite_reward(self.reward)
        self.stepper.earn(self.reward)
        if ending := cut or np.count_nonzero(copies.done):
            self.terminated, self.done = copies.terminated & valid, copies.done & valid
            self.ends = valid if cut else self.done
            self.unfinished = self.ends ^ self.terminated
        else:
            self.terminated = self.done = self.ends = self.unfinished = copies.done
        self.returns += self.reward
        if (by_agent := self.stepper.rewards.by_agent) is not None:
            self.agent_returns = by_agent * valid[:, None] + (0 if self.agent_returns is None else self.agent_returns)
        self.env_steps += int(np.count_nonzero(valid))
        if self.wiring.network.duration is not None:
            self.stepper.elapse(copies.terminated, *copies.last())
        if ending and np.count_nonzero(self.unfinished):
            self._observe(*copies.last())

    def _on_atomic_step(self) -> None:
        for observer in self.observers:
            observer.on_atomic_step(self)

    def _observe(self, observation: Any, info: Infos) -> None:
        self.stepper.observe(observation if self.seen is None else self.seen, info, observation)
