"""The runner of a config with `hz`. It steps nothing itself, and takes what the actor has sampled."""

from typing import Any

import numpy as np
from gymnasium.vector.utils import batch_space
from ray.rllib.core import COMPONENT_RL_MODULE
from ray.rllib.env import INPUT_ENV_SINGLE_SPACES, INPUT_ENV_SPACES
from ray.rllib.utils.metrics import NUM_ENV_STEPS_SAMPLED_LIFETIME

from coagent_rllib.engine.recording.rollout import Rollout
from coagent_rllib.errors import CoagentError, NonFiniteError, warn
from coagent_rllib.learning.models.frozen.conversion import frozen
from coagent_rllib.policy.device.actor import Parcel, Start
from coagent_rllib.policy.device.fragments import Completion
from coagent_rllib.rllib.envs import ENV_STATE_SPACE, device_of, fitting_of, log_rollouts, seeds_of
from coagent_rllib.rllib.runners.vector import VectorRunner


class ClockRunner(VectorRunner):
    """The device ticks from the first `collect` until `stop`. `version` counts the updates behind the weights."""

    def make_env(self) -> None:
        self.version = 0
        self.report: dict[str, Any] = {}  # the clock's
        self.dropped_steps = 0
        self.device = device = device_of(self.config, claim=True)
        try:
            device.fit(fitting_of(self.config))
        except BaseException:
            device.shut()
            raise
        spaces = device.observation_space, device.action_space
        self.spaces[INPUT_ENV_SINGLE_SPACES] = spaces
        self.spaces[INPUT_ENV_SPACES] = tuple(batch_space(space, 1) for space in spaces)
        if device.env_state_space is not None:
            self.spaces[ENV_STATE_SPACE] = device.env_state_space, device.action_space

    def collect(self, episodes: int | None = None) -> list[Any]:
        if not self.device.ticking:
            config, wiring = self.config, self.module.model_config["wiring"]
            self._complete = Completion(wiring)
            size = config.total_train_batch_size
            self.device.start(Start(wiring, self._frozen(), self.version, config.hz, size, seeds_of(self)))
        rollouts = [self._unpacked(parcel) for parcel in self.device.take()]
        log_rollouts(self.metrics, rollouts, each=False)
        return rollouts

    def _unpacked(self, parcel: Parcel) -> Rollout:
        self.report = parcel.report
        for message in parcel.warnings:
            warn(message)
        rollout = self._complete(parcel.fragment)
        if parcel.dropped_steps:
            if not self.dropped_steps:
                warn("the learner has fallen behind, so the oldest steps are dropped. The actor goes on.")
            self.dropped_steps += parcel.dropped_steps
            self.metrics.log_value(
                NUM_ENV_STEPS_SAMPLED_LIFETIME, parcel.dropped_steps, reduce="lifetime_sum", with_throughput=True
            )
            rollout.episodes = np.concatenate([np.reshape(parcel.dropped_episodes, (-1, 2)), rollout.episodes])
        return rollout

    def set_state(self, state: dict[str, Any]) -> None:
        super().set_state(state)
        if state.get(COMPONENT_RL_MODULE) is not None and self.device.ticking:
            self.device.set_models(self._frozen(), self.version)

    def _frozen(self) -> dict[str, Any]:
        for name, model in self._models.items():
            if not all(tensor.isfinite().all() for tensor in model.state_dict().values()):
                raise NonFiniteError(f"the weights of {name!r} are not finite, so the actor does not get them.")
        return {name: frozen(model) for name, model in self._models.items()}

    def _sample(self, *_: Any, **__: Any) -> list[Any]:
        raise CoagentError(
            "with hz, only training steps the device. Stop the Algorithm, and evaluate its policy with "
            "CoagentPolicy.realtime."
        )

    def assert_healthy(self) -> None:
        """Leaves it to `collect`, which raises the actor's error."""

    def stop(self) -> None:
        self.device.shut()
