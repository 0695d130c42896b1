"""Adapts RLlib's learner to `learning.update`."""

import copy
import inspect
import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np
import torch
from ray.rllib.core import ALL_MODULES
from ray.rllib.core.learner.torch.torch_learner import TorchLearner
from ray.rllib.utils import metrics as keys
from ray.rllib.utils.schedules.scheduler import Scheduler

from coagent_rllib.errors import CoagentError, NonFiniteError, warn
from coagent_rllib.learning.checks.diagnosis import Symptoms
from coagent_rllib.learning.checks.scale_warnings import check_scales
from coagent_rllib.learning.models.layers.user_module import copied
from coagent_rllib.learning.models.threads import limited_threads
from coagent_rllib.learning.optimizers.kinds import make_optimizer
from coagent_rllib.learning.update.batch import Batch, CreditOptions
from coagent_rllib.learning.update.hindsight import obstacles
from coagent_rllib.learning.update.history import History, as_drawn, caught_up
from coagent_rllib.learning.update.horizon import Horizon
from coagent_rllib.learning.update.losses import Loss
from coagent_rllib.learning.update.objectives import Objective, ValueObjective
from coagent_rllib.learning.update.prices import Price
from coagent_rllib.learning.update.update import CRITIC, UpdateSettings, update
from coagent_rllib.network.layout.node import Node
from coagent_rllib.rllib import policy_connectors, replicas  # noqa: F401  (registers how a policy gets connectors)
from coagent_rllib.rllib.base_runner import weights_in
from coagent_rllib.rllib.optimizer_state import restore_optimizer_state
from coagent_rllib.rllib.optimizer_step import OptimizerStep
from coagent_rllib.rllib.runners.samples import ShapedRollout, as_batch, drawn_by, packed, rollouts_of
from coagent_rllib.rllib.settings.checks import check_learning, own_setting, refuse
from coagent_rllib.rllib.settings.file_keys import read_setting
from coagent_rllib.rllib.settings.gpus import require_gpu
from coagent_rllib.rllib.user_modules import load_user_modules
from coagent_rllib.simulators.registry import describe_env

DROPPED, PRICE, GAMMA = "num_env_steps_dropped", "execution_price", "curr_gamma"
_STATE, _STATE_VERSION = "coagents", 3
_UNUSED_HOOKS = (
    "compute_losses",
    "compute_loss_for_module",
    "compute_gradients",
    "postprocess_gradients",
    "apply_gradients",
)


def _respelled(price: Mapping[str, Any]) -> dict[str, Any]:
    """Swaps the name of one field of `Price` with the key that checkpoints have for it."""
    return {{"at_ceiling": "helpless", "helpless": "at_ceiling"}.get(key, key): value for key, value in price.items()}


class CoagentLearner(TorchLearner):
    """Runs `update`. Optimisers, schedules, gradient clipping and per-module overrides are RLlib's own."""

    def build(self) -> None:
        for hook in _UNUSED_HOOKS:
            if self._overrides(hook):
                raise CoagentError(
                    f"{type(self).__name__} overrides {hook}, which CoagentLearner never calls. Override "
                    "configure_optimizers_for_module, or before_ or after_gradient_based_update."
                )
        self.config.add_default_connectors_to_learner_pipeline = False  # only the user's remain
        super().build()
        require_gpu(self._device, self.config.num_gpus_per_learner, "num_gpus_per_learner")
        if "wiring" not in (self.module.model_config or {}):
            raise CoagentError("CoagentLearner needs config.rl_module(rl_module_spec=module_spec(env)).")
        self.wiring = self.module.model_config["wiring"]
        self.models = {name: self.module[name].model for name in self.wiring.blueprints}
        self.critic: Any = self.module[CRITIC].critic if CRITIC in self.module else None
        critic = self.module[CRITIC].model_config["kind"] if CRITIC in self.module else "none"
        check_learning(self.config, self.wiring.network, critic)
        if not self.config.normalize_actions and not all(part.sizes for part in self.wiring.actions.outputs.values()):
            raise refuse("normalize_actions", False, "A Gaussian output is always scaled to its Box and clipped.")
        # A plain PPOConfig has none of these settings.
        self._plain = getattr(self.config, "plain_gradient", False)
        self._weighting = own_setting(self.config, "discount_weighting")
        self._hindsight, self._max_kl = (
            own_setting(self.config, "credit") == "hindsight",
            own_setting(self.config, "max_kl"),
        )
        self._clip_rewards = read_setting("clip_rewards", self.config.clip_rewards)
        self._optimism = Scheduler(getattr(self.config, "optimism", 0.0))
        self._novelty_bonus = Scheduler(own_setting(self.config, "novelty_bonus"))
        gamma = self.config.gamma
        max_gamma = own_setting(self.config, "max_gamma")
        self._horizon = None if max_gamma is None else Horizon(gamma, lowest=gamma, highest=max_gamma)
        self._observation_limit = own_setting(self.config, "observation_limit")
        self._normalize_until = own_setting(self.config, "normalize_until")
        self._bound_penalty = own_setting(self.config, "bound_penalty")
        self._reuse = own_setting(self.config, "reuse_batches")
        self._history = History(self._reuse - 1)
        self._lags = bool(getattr(self.config, "hz", None) or getattr(self.config, "overlap", False))
        self._settings = {name: self.config.get_config_for_module(name) for name in self.module.keys()}  # noqa: SIM118
        self._entropy = {name: Scheduler(self._settings[name].entropy_coeff) for name in self.models}
        self._clip = {name: Scheduler(self._settings[name].clip_param) for name in self.models}
        self.kl_coefficients = {name: self._settings[name].kl_coeff for name in self.models}
        self.prices = {name: Price() for name in self.wiring.budgets}
        self._env_steps = 0
        self._has_checked_scales = False
        self._symptoms = Symptoms()
        self._own_postprocessing = self._overrides("postprocess_gradients_for_module")
        self._require_learning_gates()
        load_user_modules(self.models)
        for name, owners in OptimizerStep(self, self._own_postprocessing).owners.items():
            if not owners and any(p.requires_grad for p in self.module[name].parameters()) and self._learns(name):
                warn(f"{type(self).__name__} registers no optimizer for {name!r}, so that module does not learn.")
        if self._hindsight and len(obstacles(self.wiring)) == len(self.wiring.nodes):
            warn("credit='hindsight' has no effect: it can serve none of these coagents. 'coagent inspect' says why.")

    def _overrides(self, hook: str) -> bool:
        # Unwrapped, since Ray wraps every method of an actor.
        return inspect.unwrap(getattr(type(self), hook)) is not inspect.unwrap(getattr(CoagentLearner, hook))

    def configure_optimizers_for_module(self, module_id: str, config: Any = None) -> None:
        if parameters := self.get_parameters(self.module[module_id]):
            optimizer = make_optimizer(parameters, config.optimizer)
            self.register_optimizer(
                module_id=module_id, optimizer=optimizer, params=parameters, lr_or_lr_schedule=config.lr
            )

    def compute_loss_for_module(self, **kwargs: Any) -> Any:
        raise CoagentError("CoagentLearner computes its losses in update(), from whole rollouts.")

    def update(
        self,
        *,
        episodes: Sequence[Any] | None = None,
        training_data: Any = None,
        timesteps: Mapping[str, Any] | None = None,
        num_epochs: int = 1,
        minibatch_size: int | None = None,
        shuffle_batch_per_epoch: bool = False,
        **kwargs: Any,
    ) -> dict[str, Any]:
        """Learns from `episodes`, which is what the runners returned. Every learner gets all of it."""
        connectors = None
        if self._learner_connector.connectors:
            connectors = partial(self._learner_connector, rl_module=self.module, metrics=self.metrics)
        rollouts = rollouts_of(
            self._on_policy(training_data.episodes if episodes is None else episodes), self.wiring, connectors
        )
        if not rollouts:
            return self.metrics.reduce()
        if self._hindsight and any(isinstance(rollout, ShapedRollout) for rollout in rollouts):
            self._hindsight = False  # for good: a choice that depended on each batch's draws would bias the gradient
            warn(
                "credit='hindsight' gives way to sampled credit: your code reads agent_episodes and changes rewards, "
                "observations or actions, and hindsight would erase what a hidden output earns by that."
            )
        config = self.config
        timesteps = timesteps or {}
        # Only a function reads the batch.
        shown = as_batch(rollouts, self.wiring) if callable(config.policies_to_train) else None
        self._weights_seq_no += 1
        self.before_gradient_based_update(timesteps=timesteps)
        cores = config.num_cpus_per_learner if config.num_learners else config.num_cpus_for_main_process
        bodies = (model.body for model in self.models.values())
        # A loss that is not finite gets its own error, which names the module.
        with limited_threads(1 if cores == "auto" else cores, bodies), np.errstate(all="ignore"):
            prices = {name: own.price for name, own in self.prices.items()}
            shuffle = np.random.default_rng([config.seed or 0, self._weights_seq_no])  # alike on all learners
            step = OptimizerStep(self, self._own_postprocessing)
            older = self._history.rollouts()
            if self._lags:
                rollouts = [caught_up(rollout, self.wiring, self.models) for rollout in rollouts]
            elif self._reuse > 1:
                rollouts = [as_drawn(rollout, self.wiring, self.models) for rollout in rollouts]
            batch, losses = update(
                rollouts,
                self.wiring,
                self.models,
                self.critic,
                self._update_settings(num_epochs, minibatch_size, shown),
                step,
                older=older,
                shuffle=shuffle if shuffle_batch_per_epoch else None,
                rank=replicas.rank(config),
                learners=max(1, config.num_learners),
                steps_in_place=step.in_place,
            )
            entropies = self._report(batch, losses, prices, shuffle)
            self._symptoms.note(rollouts, batch, self.wiring, entropies, self._gamma())
        self._history.add(rollouts)
        if not self._has_checked_scales:
            self._has_checked_scales = True
            self._symptoms.scale = check_scales(batch, rollouts, self.models, self._clip_rewards)
        self._warn_if_past_the_end()
        self._env_steps = timesteps.get(keys.NUM_ENV_STEPS_SAMPLED_LIFETIME, 0)
        self.after_gradient_based_update(timesteps=timesteps)
        return self.metrics.reduce()

    def _warn_if_past_the_end(self) -> None:
        total = getattr(self.config, "total_env_steps", None)
        if total is not None and self._env_steps >= total and np.ravel(self.config.lr)[-1] == 0 and self.config.lr != 0:
            warn(f"lr has fallen to 0, since total_env_steps is {total:,}. To go on learning, raise that and restore.")

    def _on_policy(self, samples: Sequence[Any]) -> list[Any]:
        """Keeps the samples that the present weights drew, and counts the others. Where weights lag, it keeps all."""
        if self._lags:
            return packed(samples, episodes=True)
        kept, dropped = drawn_by(weights_in(self), samples)
        if dropped and not kept:
            warn(
                "a whole batch was dropped, since other weights than the learner's drew it. Sync them before sampling."
            )
        dropped *= replicas.rank(self.config) == 0
        self.metrics.log_value((ALL_MODULES, DROPPED), dropped, reduce="sum")
        self.metrics.log_value((ALL_MODULES, f"{DROPPED}_lifetime"), dropped, reduce="lifetime_sum")
        return kept

    def _learns(self, policy: str, batch: Any = None) -> bool:
        try:
            chosen = self.should_module_be_updated(policy, batch)
        except (AttributeError, TypeError):
            if batch is not None:
                raise
            chosen = True  # policies_to_train needs a batch to tell, and there is none yet
        return chosen and self._settings[policy].lr != 0

    def _gate(self, name: str) -> Node:
        return self.wiring.nodes[self.wiring.nodes[name].coagent.execute.trigger]

    def _projected(self) -> list[str]:
        """Leaves out a gate whose lr falls to 0: it comes to rest within its budget, and learns faster left free.

        With a latency, a gate's probabilities do not give the rate, so there too the price works alone.
        """
        prompt = [name for name in self.prices if not {name, self._gate(name).name} & self.wiring.delayed.keys()]
        return [name for name in prompt if np.ravel(self._settings[self._gate(name).policy].lr)[-1] != 0]

    def _require_learning_gates(self) -> None:
        for name in self.prices:
            gate = self._gate(name)
            if not self._learns(gate.policy):
                raise CoagentError(
                    f"coagent {name!r} has an execution_budget, but its gate {gate.name!r} is frozen, so no price "
                    "can move it. Let the gate learn, or remove the budget."
                )

    def _gamma(self) -> float:
        return self.config.gamma if self._horizon is None else self._horizon.gamma

    def _update_settings(self, epochs: int, minibatch_size: int | None, batch: Any = None) -> UpdateSettings:
        config = self.config
        critic = self._settings.get(CRITIC)
        optimism = float(self._optimism.update(self._env_steps))
        return UpdateSettings(
            CreditOptions(
                self._gamma(),
                config.lambda_,
                self._weighting,
                not self._plain,
                self._clip_rewards,
                optimism=optimism,
                novelty_bonus=float(self._novelty_bonus.update(self._env_steps)),
            ),
            policies={
                name: Objective(
                    clip=None if self._plain else self._clip[name].update(self._env_steps),
                    entropy=float(self._entropy[name].update(self._env_steps)),
                    kl=self.kl_coefficients[name] if own.use_kl_loss else 0.0,
                    bounds=self._bound_penalty,
                )
                for name, own in self._settings.items()
                if name != CRITIC and self._learns(name, batch)
            },
            critic=None
            if critic is None or critic.lr == 0
            else ValueObjective(
                critic.vf_loss_coeff,
                math.inf if critic.vf_clip_param is None else critic.vf_clip_param,
                recent_scale=self._horizon is not None,
            ),
            by_episode=self._plain and config.batch_mode == "complete_episodes",
            epochs=epochs,
            minibatch_size=minibatch_size,
            hindsight=self._hindsight,
            max_kl=self._max_kl,
            prices=self.prices,
            projected=self._projected(),
            horizon=self._horizon,
            observation_limit=self._observation_limit,
            moves_moments=self._normalize_until is None or self._env_steps < self._normalize_until,
        )

    def _report(
        self, batch: Batch, losses: list[tuple[str, Loss]], prices: Mapping[str, float], rng: Any
    ) -> dict[str, float]:
        """Logs the update's metrics, and returns each policy's entropy."""
        entropies = {}
        counts = replicas.rank(self.config) == 0  # all learners see the same batch, and RLlib adds their counts
        for name, loss in losses:
            report = loss.report(rng)
            settings = self._settings[name]
            if not math.isfinite(report["total_loss"]):
                raise NonFiniteError(f"the loss of {name!r} is not finite. Lower its lr, or set grad_clip.")
            if name != CRITIC:
                entropies[name] = report["entropy"]
                executions = counts * int(np.count_nonzero(batch.policies[name].executed))
                self.metrics.log_value((name, keys.NUM_MODULE_STEPS_TRAINED), executions, reduce="sum")
                report["curr_entropy_coeff"] = float(self._entropy[name].get_current_value())
                if settings.use_kl_loss:
                    kl = report["mean_kl_loss"]
                    target = settings.kl_target
                    self.kl_coefficients[name] *= 1.5 if kl > 2 * target else 0.5 if kl < target / 2 else 1  # as RLlib
                    report["curr_kl_coeff"] = self.kl_coefficients[name]
            for key, value in report.items():
                self.metrics.log_value((name, key), value, reduce="mean")
        for name, price in prices.items():
            self.metrics.log_value((ALL_MODULES, PRICE, name), price, reduce="mean")
        if self._horizon is not None:
            self.metrics.log_value((ALL_MODULES, GAMMA), self._horizon.gamma, reduce="mean")
        env_steps = counts * batch.env_steps
        self.metrics.log_value((ALL_MODULES, keys.NUM_ENV_STEPS_TRAINED), env_steps, reduce="sum")
        self.metrics.log_value((ALL_MODULES, keys.NUM_ENV_STEPS_TRAINED_LIFETIME), env_steps, reduce="lifetime_sum")
        return entropies

    def forget_batches(self) -> None:
        self._history.set_state([])

    def diagnosis(self) -> list[str]:
        return self._symptoms.diagnosis()

    def policy(self) -> tuple[Any, ...]:
        """Returns the arguments of a CoagentPolicy with a copy of the present weights."""
        env = describe_env(self.config.env, self.config.env_config) if isinstance(self.config.env, str) else None
        return self.wiring, {name: copied(model).cpu() for name, model in self.models.items()}, env

    def get_state(self, components: Any = None, **kwargs: Any) -> dict[str, Any]:
        own = {"format_version": _STATE_VERSION, "kl": dict(self.kl_coefficients), "env_steps": self._env_steps}
        own["prices"] = {name: _respelled(asdict(price)) for name, price in self.prices.items()}
        own["kl_start"] = {name: self._settings[name].kl_coeff for name in self.models}
        if self._horizon is not None:
            own["horizon"] = {key: getattr(self._horizon, key) for key in ("gamma", "time_limit", "terminates")}
        if components is None:  # so not when only the weights are fetched, after each update
            own["history"] = self._history.get_state()
            own["symptoms"] = asdict(self._symptoms)
        return {**super().get_state(components, **kwargs), _STATE: own}

    def set_state(self, state: dict[str, Any]) -> None:
        own = state.get(_STATE, {})
        if own.get("format_version", 0) > _STATE_VERSION:
            raise CoagentError("this checkpoint is from a newer release. Upgrade coagent-rllib.")
        self._weights_seq_no = 0  # RLlib would skip weights that are older than the present ones
        # What is trained, and how fast, is the present config's to say: PBT changes it on a restore.
        super().set_state({key: value for key, value in state.items() if key != "should_module_be_updated"})
        for name, coefficient in own.get("kl", {}).items():
            start = self._settings[name].kl_coeff
            self.kl_coefficients[name] = coefficient if own.get("kl_start", {}).get(name, start) == start else start
        self.prices |= {
            name: Price(**_respelled(saved)) for name, saved in own.get("prices", {}).items() if name in self.prices
        }
        if self._horizon is not None and "horizon" in own:
            self._horizon.restore(**own["horizon"])
        if "history" in own:
            self._history.set_state(own["history"])
            self._symptoms = Symptoms(**copy.deepcopy(own["symptoms"]))
        self._env_steps = own.get("env_steps", self._env_steps)
        for optimizer, schedule in self._optimizer_lr_schedules.items():
            self._set_optimizer_lr(optimizer, schedule.update(self._env_steps))

    def _set_optimizer_state(self, state: dict[str, Any]) -> None:
        for name, saved in state.items():
            if name in self._named_optimizers:
                restore_optimizer_state(self._named_optimizers[name], saved["state"], saved["module_id"])

    def _make_modules_ddp_if_necessary(self) -> None:
        # Not DistributedDataParallel, which hangs when one learner's share lacks a rare coagent.
        if self.distributed:
            replicas.copy_first(torch.nn.ModuleList(self.module.values()))
