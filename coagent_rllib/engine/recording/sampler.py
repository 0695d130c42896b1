"""The vector sampler: a loop whose steps are recorded as rollouts."""

import math

import numpy as np
from gymnasium.vector import VectorEnv

from coagent_rllib.engine.groups import GroupedStepper
from coagent_rllib.engine.loop import Loop
from coagent_rllib.engine.recording.recorder import Recorder
from coagent_rllib.engine.recording.rollout import Rollout
from coagent_rllib.engine.stepper import Chooser, Stepper
from coagent_rllib.network.layout.wiring import Wiring
from coagent_rllib.simulators.copies import env_seeds


class Sampler(Loop):
    stepper_class = GroupedStepper

    def __init__(
        self,
        env: VectorEnv,
        wiring: Wiring,
        seed: int | np.random.SeedSequence | None = None,
        *,
        stepper: Stepper | None = None,
        recorder: Recorder | None = None,
    ) -> None:
        seeds = seed if isinstance(seed, np.random.SeedSequence) else np.random.SeedSequence(seed)
        for_envs, for_network = seeds.spawn(2)
        self.recorder = recorder or Recorder(wiring, env.num_envs)
        super().__init__(env, wiring, np.random.default_rng(for_network), self.recorder, stepper=stepper)
        self.seed(env_seeds(for_envs, self.size))

    def fragment(self, choose: Chooser, env_steps: int, *, reset: bool = False) -> Rollout:
        """Records `run`."""
        self.recorder.begin(env_steps)
        self.run(choose, env_steps, reset=reset)
        return self.recorder.finish()

    def episodes(
        self, choose: Chooser, count: float = math.inf, env_steps: float = math.inf, longest: float = math.inf
    ) -> Rollout:
        """Records `play`."""
        self.recorder.begin(int(min(env_steps, 64 * self.size)))
        self.play(choose, count, env_steps, longest)
        return self.recorder.finish()
