"""RLlib's PPO learner, with the experiment's optimiser and optimism, scaled returns, and agents in a fixed order."""

from typing import Any

from ray.rllib.algorithms.ppo.torch.ppo_torch_learner import PPOTorchLearner
from ray.rllib.connectors.connector_v2 import ConnectorV2
from ray.rllib.core.columns import Columns
from ray.rllib.env.multi_agent_episode import MultiAgentEpisode
from ray.rllib.utils.metrics import NUM_ENV_STEPS_SAMPLED_LIFETIME
from ray.rllib.utils.schedules.scheduler import Scheduler

from coagent_rllib.learning.optimizers.kinds import make_optimizer
from coagent_rllib.learning.update.credit import tilt
from coagent_rllib.rllib.baselines.returns import AbsorbReturns
from coagent_rllib.rllib.optimizer_state import restore_optimizer_state
from coagent_rllib.rllib.runners.episode import copied_as


class _OrderedEpisode(MultiAgentEpisode):
    @property
    def agent_ids(self) -> Any:
        return dict.fromkeys(sorted(self.agent_episodes)).keys()


class _InOrder(ConnectorV2):
    """Sorts the agents. RLlib takes them from a set, so each shuffle of the batch would differ by process."""

    def __call__(self, *, batch: dict[str, Any], episodes: list[Any], **kwargs: Any) -> dict[str, Any]:
        episodes[:] = [copied_as(_OrderedEpisode, episode.to_numpy()) for episode in episodes]
        return batch


class _Optimism(ConnectorV2):
    """Follows the advantages, which have been standardised for each module apart."""

    optimism = 0.0

    def __call__(self, *, batch: dict[str, Any], **kwargs: Any) -> dict[str, Any]:
        if self.optimism:
            for own in batch.values():
                advantages = own[Columns.ADVANTAGES]
                counted = own[Columns.LOSS_MASK].cpu().numpy().astype(bool)
                plain = advantages.cpu().numpy()
                tilted = tilt([plain], [counted], self.optimism)(plain)
                own[Columns.ADVANTAGES] = advantages.new_tensor(tilted)
        return batch


class BaselineLearner(PPOTorchLearner):
    def build(self) -> None:
        super().build()
        self._learner_connector.prepend(_InOrder())
        self.absorbing = AbsorbReturns()
        self._learner_connector.append(self.absorbing)
        self._tilt, self._optimism = _Optimism(), Scheduler(self.config.learner_config_dict.get("optimism", 0.0))
        self._learner_connector.append(self._tilt)
        self._restored = False

    def update(self, *args: Any, **kwargs: Any) -> Any:
        self._tilt.optimism = float(self._optimism.update(self._turns_before(kwargs["timesteps"])))
        if not kwargs.get("minibatch_size"):  # Ray 2.55 would take one step for as many epochs as there are agents
            kwargs["num_total_minibatches"] = kwargs.get("num_epochs", 1)
        return super().update(*args, **kwargs)

    def _turns_before(self, timesteps: dict[str, Any]) -> int:
        return max(0, timesteps[NUM_ENV_STEPS_SAMPLED_LIFETIME] - self.config.train_batch_size_per_learner)

    def configure_optimizers_for_module(self, module_id: str, config: Any = None) -> None:
        """Builds the config's optimiser. RLlib's own takes Adam, whatever the config says."""
        parameters = self.get_parameters(self.module[module_id])
        optimizer = make_optimizer(parameters, config.optimizer)
        self.register_optimizer(
            module_id=module_id, optimizer=optimizer, params=parameters, lr_or_lr_schedule=config.lr
        )

    def _set_optimizer_state(self, state: dict[str, Any]) -> None:
        """Restores the moments alone. RLlib's own would bring back the saved rate and arguments, which PBT changes."""
        for name, saved in state.items():
            restore_optimizer_state(self._named_optimizers[name], saved["state"], saved["module_id"])
        self._restored = True

    def before_gradient_based_update(self, *, timesteps: dict[str, Any]) -> None:
        super().before_gradient_based_update(timesteps=timesteps)
        if self._restored:  # RLlib moves schedules only after an update, so they would stand at step 0 for this one
            self._restored = False
            turns = self._turns_before(timesteps)
            for optimizer, schedule in self._optimizer_lr_schedules.items():
                self._set_optimizer_lr(optimizer, schedule.update(turns))
            for name in self.module.keys():  # noqa: SIM118
                self.entropy_coeff_schedulers_per_module[name].update(turns)
