"""The one loop over env steps. Whatever records, learns from or shows those steps is an observer of it."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv

from coagent_rllib.engine.episodes import Episodes
from coagent_rllib.engine.stepper import Chooser, Stepper
from coagent_rllib.engine.transition import Observer, Transition
from coagent_rllib.errors import CoagentError, brief
from coagent_rllib.network.layout.wiring import Wiring
from coagent_rllib.simulators.copies import Copies
from coagent_rllib.simulators.infos import Infos
from coagent_rllib.simulators.vector_envs import ListsInfos


class EndlessError(Exception):
    """An episode has outlasted the limit that the caller gave."""


class Adapter:
    """Stands between the network and the envs, as a user's connectors do. This one changes nothing."""

    seen: Any = None  # what the network sees in place of the envs' last observations

    def before_reset(self) -> None:
        """Runs before all envs are reset."""

    def after_reset(self, rows: np.ndarray) -> None:
        """Runs when these envs have been reset without a step."""

    def action(self, action: Any) -> Any:
        """Returns what the envs get for the network's action."""
        return action

    def after_step(self, transition: Transition) -> None:
        """Runs when the envs have answered, before the network sees their observations."""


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
        if wiring.actions.omitted and not isinstance(env, ListsInfos):
            raise CoagentError(
                f"{brief(list(wiring.actions.omitted))} omit their action when idle, which a native vector env's batch "
                "cannot show. Use single envs, with gym_env_vectorize_mode: sync, or give idle a value."
            )
        self.wiring = wiring
        self.size = env.num_envs
        self.rng = rng
        self.observers = observers
        self.copies = Copies(env)
        self.stepper = stepper or self.stepper_class(wiring, env.num_envs, rng)
        self.stepper.rng = rng
        self.running_episodes = Episodes(self.stepper)
        self.adapter = Adapter()
        self.valid = np.zeros(self.size, bool)  # whether the present step counts
        self.env_steps = 0  # that have counted since `run` or `play` was called
        self.admitting = True  # whether an episode that begins now counts
        self.running = False  # whether `run` goes on with the present episodes

    def run(self, choose: Chooser, env_steps: int, *, reset: bool = False) -> None:
        """Goes on where the last call ended, for `env_steps` and less than one step of all envs more."""
        if reset or not self.running:
            self.reset()
        self.running = False  # after an error, the envs' state is unknown
        self.admitting = True
        self.env_steps = 0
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
        self.running = False
        self.env_steps = 0
        numbers = self.running_episodes.numbers = np.arange(self.size)
        self.reset()
        self.valid = numbers < count
        begun = int(self.valid.sum())
        self.admitting = begun < count
        while self.valid.any() or self.admitting:
            transition, fresh = self.step(choose)
            self.valid = self.valid & ~transition.done
            if longest < math.inf and (self.running_episodes.lengths[self.valid] > longest).any():
                raise EndlessError
            if self.admitting and self.env_steps < env_steps and fresh.any():
                admitted = np.flatnonzero(fresh & (fresh.cumsum() <= count - begun))
                self.valid[admitted] = True
                numbers[admitted] = begun + np.arange(len(admitted))
                begun += len(admitted)
            self.admitting = begun < count and self.env_steps < env_steps

    def reset(self) -> None:
        """Begins an episode in every env."""
        self.running_episodes.begin()
        for observer in self.observers:
            observer.on_start(self.size)
        self.adapter.before_reset()
        self.copies.reset()
        self.adapter.after_reset(np.ones(self.size, bool))
        self._observe(self.copies.observation, self.copies.info)

    def step(self, choose: Chooser, cut: bool = False) -> tuple[Transition, np.ndarray]:
        """Takes one env step. Also returns which envs begin an episode after it. `cut` ends a fragment."""
        stepper, copies = self.stepper, self.copies
        stepper.signals.idle = copies.resetting
        stepper.decide(choose, self._show_atomic_step)
        action = self.adapter.action(stepper.action())
        if self.wiring.actions.omitted:
            answer = copies.step([stepper.action_of(action, row) for row in range(self.size)], each=True)
        else:
            answer = copies.step(action)

        transition = self.running_episodes.count(answer, self.valid, cut)
        self.env_steps += int(np.count_nonzero(self.valid))
        self.adapter.after_step(transition)
        if np.count_nonzero(transition.unfinished):  # which takes a third of the time of `any`
            self._observe(answer.observation, answer.info)
        for observer in self.observers:
            observer.on_env_step(transition)

        fresh = copies.resume()
        if np.count_nonzero(fresh):
            if not copies.resets_by_step:
                self.adapter.after_reset(fresh)
            self.running_episodes.begin(fresh)
        self._observe(copies.observation, copies.info)
        return transition, fresh

    def seed(self, seeds: Iterable[int]) -> None:
        """Gives the next resets these env seeds, one for each episode in the order in which they begin."""
        self.copies.seeds = iter(seeds)

    def _show_atomic_step(self) -> None:
        step = self.stepper.atomic_step(self.valid)
        for observer in self.observers:
            observer.on_atomic_step(step)

    def _observe(self, observation: Any, info: Infos) -> None:
        seen = self.adapter.seen
        self.stepper.observe(observation if seen is None else seen, info, observation)
