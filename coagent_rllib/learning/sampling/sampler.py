"""The vector sampler: runs a network in all envs of a vector env at once."""

import math

import numpy as np
from gymnasium.vector import VectorEnv

from coagent_rllib.learning.sampling.rollout import Rollout
from coagent_rllib.learning.sampling.vector_envs import Episodes
from coagent_rllib.network.stepper import Chooser, Stepper, require_finite_reward
from coagent_rllib.network.wiring import Wiring


class Sampler:
    def __init__(self, env: VectorEnv, wiring: Wiring, seed: int | np.random.SeedSequence | None = None) -> None:
        seeds = seed if isinstance(seed, np.random.SeedSequence) else np.random.SeedSequence(seed)
        for_envs, for_network = seeds.spawn(2)
        self.rng = np.random.default_rng(for_network)
        self.wiring, self.size = wiring, env.num_envs
        self._envs, self._stepper = Episodes(env), Stepper(wiring, env.num_envs, self.rng)
        self._seeds: np.random.SeedSequence | None = for_envs
        self._returns = np.zeros(self.size)
        self._running = False

    def fragment(self, choose: Chooser, env_steps: int, *, reset: bool = False) -> Rollout:
        """Goes on where the last fragment ended, for `env_steps` and less than one round of all envs more."""
        if reset or not self._running:
            self._reset()
        recorder = _Recorder(self.wiring, self.size, env_steps)
        while recorder.env_steps < env_steps:
            valid = ~self._envs.resetting
            last = recorder.env_steps + np.count_nonzero(valid) >= env_steps
            self._env_step(choose, recorder, valid, cut=bool(last))
        return recorder.finish()

    def episodes(self, choose: Chooser, count: float = math.inf, env_steps: float = math.inf) -> Rollout:
        """Whole episodes. New ones begin until `count` have begun or `env_steps` have passed.

        Every episode that begins is finished. Keeping the first to finish would favour short ones.
        """
        self._reset()
        self._running = False
        recorder = _Recorder(self.wiring, self.size, int(min(env_steps, 64 * self.size)))
        wanted = np.arange(self.size) < count
        begun = int(wanted.sum())
        while wanted.any() or (begun < count and recorder.env_steps < env_steps):
            done, fresh = self._env_step(choose, recorder, wanted, cut=False)
            wanted = wanted & ~done
            if begun < count and recorder.env_steps < env_steps and fresh.any():
                admitted = fresh & (fresh.cumsum() <= count - begun)
                wanted |= admitted
                begun += int(admitted.sum())
        return recorder.finish()

    def _reset(self) -> None:
        self._stepper.restart()
        self._stepper.observe(*self._envs.reset(self._seeds))
        self._seeds, self._running = None, True
        self._returns[:] = 0

    def _env_step(
        self, choose: Chooser, recorder: "_Recorder", valid: np.ndarray, cut: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Returns which valid episodes ended, and which envs begin a new one."""
        stepper = self._stepper
        for _ in range(self.wiring.network.substeps):
            stepper.run(choose)
            recorder.atomic_step(stepper, valid)
            stepper.advance()
        reward, terminated, done = self._envs.step(stepper.action())
        reward, terminated, done = np.where(valid, reward, 0), terminated & valid, done & valid
        require_finite_reward(reward)
        self._returns += reward
        ends = valid if cut else done
        recorder.env_step(valid, reward, terminated, ends)
        if ends.any():
            if (unfinished := ends & ~terminated).any():
                stepper.observe(*self._envs.last())
                recorder.final.append(stepper.board[unfinished])
            recorder.returns.append(self._returns[done])
            recorder.lengths.append(stepper.step[done] // self.wiring.network.substeps)
        fresh, observation, info = self._envs.resume()
        if fresh.any():
            stepper.restart(fresh)
            self._returns[fresh] = 0
        stepper.observe(observation, info)
        return done, fresh


class _Recorder:
    """Fills a preallocated rollout, and doubles it if it runs out."""

    def __init__(self, wiring: Wiring, envs: int, env_steps: int) -> None:
        rounds = math.ceil(1.125 * env_steps / envs) + 1  # room for the steps that resets take
        self._rollout = Rollout.blank(wiring, rounds * wiring.network.substeps, envs)
        self._length = self.env_steps = 0
        self.final = [self._rollout.final]
        self.returns, self.lengths = [np.zeros(0)], [np.zeros(0)]

    def atomic_step(self, stepper: Stepper, valid: np.ndarray) -> None:
        rollout, row = self._rollout, self._length
        if row == len(rollout.step):
            rollout.resize(2 * row)
        rollout.board[row], rollout.step[row], rollout.valid[row] = stepper.board, stepper.step, valid
        for name, held in stepper.held.items():
            rollout.outputs[name][row] = held
            rollout.executed[name][row] = stepper.executed[name]
        self._length += 1

    def env_step(self, valid: np.ndarray, reward: np.ndarray, terminated: np.ndarray, ends: np.ndarray) -> None:
        rollout, row = self._rollout, self._length - 1
        rollout.reward[row], rollout.terminated[row], rollout.ends[row] = reward, terminated, ends
        self.env_steps += int(np.count_nonzero(valid))

    def finish(self) -> Rollout:
        self._rollout.resize(self._length)
        self._rollout.final = np.concatenate(self.final)
        self._rollout.episodes = np.stack([np.concatenate(self.returns), np.concatenate(self.lengths)], axis=1)
        return self._rollout
