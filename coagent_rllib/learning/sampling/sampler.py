"""The vector sampler: runs a network in all envs of a vector env at once."""

import math

import numpy as np
from gymnasium.vector import VectorEnv

from coagent_rllib.learning.sampling.episodes import Envs, Episodes
from coagent_rllib.learning.sampling.recorder import Recorder
from coagent_rllib.learning.sampling.rollout import Rollout
from coagent_rllib.network.stepper import Chooser, Stepper, require_finite_reward
from coagent_rllib.network.wiring import Node, Wiring


class EndlessError(Exception):
    """An episode has outlasted the limit that the caller gave."""


class Sampler:
    """`envs` may be replaced by something that stands between the network and `raw`, and reads the attributes here."""

    def __init__(self, env: VectorEnv, wiring: Wiring, seed: int | np.random.SeedSequence | None = None) -> None:
        seeds = seed if isinstance(seed, np.random.SeedSequence) else np.random.SeedSequence(seed)
        for_envs, for_network = seeds.spawn(2)
        self.rng = np.random.default_rng(for_network)
        self.wiring, self.size = wiring, env.num_envs
        self.raw, self._stepper = Episodes(env), Stepper(wiring, env.num_envs, self.rng)
        self.envs: Envs = self.raw
        self.recorder = Recorder(wiring, self.size, 0)
        self.returns = np.zeros(self.size)  # of the running episodes
        self.valid = np.zeros(self.size, bool)  # the envs whose present step is kept
        self.admitting = True  # whether an episode that begins now is kept
        self.running = False  # whether the next fragment goes on with the present episodes
        self._seeds: np.random.SeedSequence | None = for_envs

    @property
    def lengths(self) -> np.ndarray:
        """Of the running episodes."""
        return self._stepper.step // self.wiring.network.substeps

    def fragment(self, choose: Chooser, env_steps: int, *, reset: bool = False) -> Rollout:
        """Goes on where the last fragment ended, for `env_steps` and less than one round of all envs more."""
        self.recorder = recorder = Recorder(self.wiring, self.size, env_steps)
        if reset or not self.running:
            self._reset()
        self.running, self.admitting = False, True  # after an error, the envs' state is unknown
        while recorder.env_steps < env_steps:
            self.valid = ~self.envs.resetting
            self._env_step(choose, cut=bool(recorder.env_steps + np.count_nonzero(self.valid) >= env_steps))
        self.running = True
        return recorder.finish()

    def episodes(
        self, choose: Chooser, count: float = math.inf, env_steps: float = math.inf, longest: float = math.inf
    ) -> Rollout:
        """Whole episodes. New ones begin until `count` have begun or `env_steps` have passed.

        Every episode that begins is finished. Keeping the first to finish would favour short ones.
        """
        self.recorder = recorder = Recorder(self.wiring, self.size, int(min(env_steps, 64 * self.size)))
        self.running = False
        self._reset()
        self.valid = np.arange(self.size) < count
        begun = int(self.valid.sum())
        self.admitting = begun < count
        while self.valid.any() or self.admitting:
            done, fresh = self._env_step(choose, cut=False)
            self.valid = self.valid & ~done
            if longest < math.inf and (self.lengths[self.valid] > longest).any():
                raise EndlessError
            if self.admitting and recorder.env_steps < env_steps and fresh.any():
                admitted = fresh & (fresh.cumsum() <= count - begun)
                self.valid |= admitted
                begun += int(admitted.sum())
            self.admitting = begun < count and recorder.env_steps < env_steps
        return recorder.finish()

    def note_scores(self, node: Node, scores: np.ndarray, rows: np.ndarray | slice) -> None:
        """For a chooser to call on every draw, which spares the learner a pass over the batch."""
        if node.units == 1:  # a population's are so many that storing them costs more than working them out
            self.recorder.scores(node.name, scores, rows)

    def _reset(self) -> None:
        self._stepper.restart()
        self._stepper.observe(*self.envs.reset(self._seeds))
        self._seeds = None
        self.returns[:] = 0

    def _env_step(self, choose: Chooser, cut: bool) -> tuple[np.ndarray, np.ndarray]:
        """Returns which valid episodes ended, and which envs begin a new one."""
        stepper, recorder, valid = self._stepper, self.recorder, self.valid
        stepper.signals.idle = self.envs.resetting
        for _ in range(self.wiring.network.substeps):
            stepper.run(choose)
            recorder.atomic_step(stepper, valid)
            stepper.advance()
        reward, over, done = self.envs.step(stepper.action())
        reward, terminated, done = np.where(valid, reward, 0), over & valid, done & valid
        require_finite_reward(reward)
        self.returns += reward
        if self.wiring.network.duration is not None:
            stepper.elapse(over, *self.envs.last())
            recorder.lasted(stepper.duration)
        ends = valid if cut else done
        recorder.env_step(valid, reward, terminated, ends)
        if np.count_nonzero(ends):  # which takes a third of the time of `any`
            if (unfinished := ends & ~terminated).any():
                stepper.observe(*self.envs.last())
                recorder.final.append(stepper.board[unfinished])
            recorder.returns.append(self.returns[done])
            recorder.lengths.append(self.lengths[done])
        fresh, *seen = self.envs.resume()
        if np.count_nonzero(fresh):
            stepper.restart(fresh)
            self.returns[fresh] = 0
        stepper.observe(*seen)
        return done, fresh
