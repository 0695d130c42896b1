"""The configs, and `with_coagents`."""

import math
from collections.abc import Mapping
from contextlib import closing
from types import MappingProxyType
from typing import Any, ClassVar, Self

from gymnasium import VectorizeMode
from ray.rllib.algorithms.ppo import PPO, PPOConfig
from ray.rllib.core import DEFAULT_MODULE_ID
from ray.rllib.policy.policy import PolicySpec
from ray.rllib.utils.from_config import NotProvided
from ray.util import log_once

from coagent_rllib.architectures import resolve
from coagent_rllib.errors import CoagentError, brief, located, warn
from coagent_rllib.learning.models.critics import CRITICS
from coagent_rllib.learning.preset.keys import AUTO, CLASSIC
from coagent_rllib.network.layout.wiring import Wiring
from coagent_rllib.network.network import Network
from coagent_rllib.network.sharing import waits_for_spaces, with_shared_policies
from coagent_rllib.parsing import values
from coagent_rllib.rllib.clock.runner import ClockRunner
from coagent_rllib.rllib.envs import ENV_STATE_SPACE, WRAPPED_SPACES, DefaultMode, probe
from coagent_rllib.rllib.learner import CoagentLearner
from coagent_rllib.rllib.modules import build_spec, read_critic_model
from coagent_rllib.rllib.runners.hooks import needs_turns
from coagent_rllib.rllib.runners.vector import VectorRunner
from coagent_rllib.rllib.settings import checks
from coagent_rllib.rllib.settings import preset as presets
from coagent_rllib.rllib.settings.conversion import convert_settings
from coagent_rllib.rllib.settings.file_keys import read_setting
from coagent_rllib.rllib.settings.lag import check_lag, settle_lag
from coagent_rllib.rllib.settings.models import model_options, network_of
from coagent_rllib.rllib.turns.mapping import PolicyMapping, agrees_with
from coagent_rllib.rllib.turns.runner import TurnsRunner
from coagent_rllib.simulators.vector_envs import NATIVE

_GUARD = "validate"
_DEFAULTS = "_defaults"  # in a config's dict: the settings that nobody made
_RECORD = ("_given", "_chosen", "_replaced", "_choose_again", "_applied_overrides")
_IN_DICTS = {"lambda_": "lambda"}


def _is_default(key: str, given: Mapping[str, Any], defaults: Mapping[str, Any]) -> bool:
    return key in defaults and key in given and type(given[key]) is type(defaults[key]) and given[key] == defaults[key]


class _TrainedBy(str):
    """Names the Algorithm that a config's dict is for, and stops any other.

    Tune hands on only the dict, and stock PPO would drop the network from it without a word. RLlib sets every key as
    an attribute, so this entry takes the place of a stock config's `validate`. Our own configs leave it out.
    """

    def __call__(self) -> None:
        raise CoagentError(
            f'this config has a coagent network, which RLlib\'s own algorithms would ignore. Name "{self}" in their '
            f'place, as in Tuner("{self}", param_space=config).'
        )


class CoagentPPOConfig(PPOConfig):
    """Configures PPO for a coagent network. docs/reference.md lists the defaults that differ from `PPOConfig`'s."""

    plain_gradient = False
    # Here too, for the configs of earlier checkpoints.
    critic_state = False
    preset = CLASSIC
    reuse_batches = 1
    novelty_bonus: Any = 0.0
    max_gamma: float | None = None
    observation_limit: float | None = None
    normalize_until: int | None = None
    total_env_steps: int | None = None
    function_workers = 0
    hz: float | None = None
    overlap = False
    bound_penalty = 0.0
    _given: frozenset[str] = frozenset()
    _chosen: Mapping[str, Any] = MappingProxyType({})
    _replaced: Mapping[str, Any] = MappingProxyType({})
    _choose_again = False
    trained_by: ClassVar[type]  # set where the Algorithms are defined

    def __init__(self, algo_class: Any = None) -> None:
        super().__init__(algo_class or self.trained_by)
        self._format_version = 2
        self._errors_end_the_run = False  # whether an error on a remote runner is raised, as on a local one
        self.network: Any = None
        self.sampler = "auto"
        self.critic = "shared"
        self.critic_model: Any = "mlp"
        self.critic_state = False
        self.discount_weighting = False
        self.normalize_observations = False
        self.optimism: Any = 0.0
        self.credit = "sampled"
        self.max_kl: float | None = None
        self.initial_log_std: float | str = 0.0
        self.reuse_batches = 1
        self.novelty_bonus = 0.0
        self.max_gamma = None
        self.observation_limit = None
        self.normalize_until = None
        self.preset = CLASSIC
        self.total_env_steps = None
        self.function_workers = 0
        self.hz = None
        self.overlap = False
        self.bound_penalty = 0.0

        self.num_env_runners = 0
        self.num_envs_per_env_runner = 16
        self.gym_env_vectorize_mode = DefaultMode(NATIVE)
        self.train_batch_size = 2048
        self.minibatch_size: int | None = 256
        self.num_epochs = 6
        self.lr = 1e-3
        self.lambda_ = 0.95
        self.clip_param = 0.2
        self.use_kl_loss = False
        self.vf_clip_param = math.inf
        self.log_sys_usage = False  # RLlib would ask for a package that watches GPUs
        self._forget_what_was_set()

    def _forget_what_was_set(self) -> None:
        """Makes the present values the defaults, which a preset may replace."""
        self._given = frozenset()
        self._chosen = {}
        self._replaced = {}
        self._choose_again = False

    def __setattr__(self, key: str, value: Any) -> None:
        fields = vars(self)
        decides = key in presets.TRACKED or (key in presets.DECIDING and value is not fields.get(key))
        if decides and "_replaced" in fields and not fields["_is_frozen"]:
            self._choose_again = True
            self._replaced = {own: before for own, before in self._replaced.items() if own != key}
            if key in presets.TRACKED:
                self._given |= {key}
        super().__setattr__(key, value)

    def __setitem__(self, key: str, value: Any) -> None:
        if key in presets.DECIDING and not self._is_frozen:
            setattr(self, key, value)
        else:
            super().__setitem__(key, value)

    def coagents(
        self,
        *,
        network: Network | Mapping[str, Any] = NotProvided,
        sampler: str = NotProvided,
        critic: str = NotProvided,
        critic_model: Any = NotProvided,
        discount_weighting: bool = NotProvided,
        normalize_observations: bool = NotProvided,
        optimism: float | list[list[float]] = NotProvided,
        credit: str = NotProvided,
        max_kl: float | None = NotProvided,
        initial_log_std: float | str = NotProvided,
        critic_state: bool = NotProvided,
        preset: str = NotProvided,
        total_env_steps: int | None = NotProvided,
        reuse_batches: int = NotProvided,
        novelty_bonus: float | list[list[Any]] = NotProvided,
        max_gamma: float | None = NotProvided,
        observation_limit: float | None = NotProvided,
        function_workers: int = NotProvided,
        hz: float | None = NotProvided,
        overlap: bool = NotProvided,
        bound_penalty: float = NotProvided,
        normalize_until: int | None = NotProvided,
    ) -> Self:
        """Sets the network and how it learns. Values are checked at build time, so they may be Tune search spaces."""
        for key, value in list(locals().items()):
            if key != "self" and value is not NotProvided:
                setattr(self, key, value)
        return self

    def get_state(self) -> dict[str, Any]:
        """Adds back those of our settings that are -1, which RLlib takes for its mark of a deprecated one."""
        stock = vars(PPOConfig())
        return super().get_state() | {key: value for key, value in vars(self).items() if key not in stock}

    def to_dict(self) -> dict[str, Any]:
        """Leaves out what a preset is still to choose, so that any value that Tune puts there counts as the user's."""
        found = {**super().to_dict(), _GUARD: _TrainedBy(self.trained_by.__name__)}
        for key in _RECORD:
            found.pop(key, None)
        if self._chosen and not self._choose_again:
            return found
        if self.preset == CLASSIC:  # a search may still turn the preset on
            return found | {_DEFAULTS: self._defaults}
        left_out = self._defaults
        return {key: value for key, value in found.items() if key not in left_out}

    @property
    def _defaults(self) -> dict[str, Any]:
        """The preset's settings that nobody made, by their keys in a dict."""
        return {_IN_DICTS.get(key, key): getattr(self, key) for key in presets.TRACKED if key not in self._given}

    def update_from_dict(self, config_dict: Mapping[str, Any]) -> Self:
        given = dict(config_dict)
        meant = given.pop(_GUARD, None)
        own = self.trained_by.__name__
        if isinstance(meant, str) and meant != own:
            warn(f'a config that was made for {meant} is trained by {own}, whose update differs. Name "{meant}".')
        defaults = given.pop(_DEFAULTS, {})
        before = self._given
        super().update_from_dict(given)
        untouched = {key for key in presets.TRACKED if _is_default(_IN_DICTS.get(key, key), given, defaults)}
        if not self._is_frozen:
            self._given -= untouched - before
        return self

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Any:
        config = super().from_state(state)
        if "_given" not in state:
            config._given = presets.differing(config, type(config)())
        # A version 1 checkpoint with connectors or callbacks was trained at the level of turns, and stays there.
        if "_format_version" not in state and state.get("env_runner_cls") is TurnsRunner:
            config.sampler = "turns"
        return config

    def validate(self) -> None:
        if self.network is None:
            raise CoagentError("the config has no network. Set one with config.coagents(network=...).")
        with located("network"):
            network = resolve(self.network)
            network.require_learner()
        if not self._is_frozen:
            convert_settings(self)
            settle_lag(self)
            self.critic_state = values.flag(self.critic_state, "critic_state")
            if waits_for_spaces(network):  # RLlib wants the policies before it makes an env
                with closing(probe(self)) as env, located("network"):
                    self.network = network = with_shared_policies(network, env.observation_space, env.action_space)
            self._apply_preset()
        if self.critic_state and self.critic != "shared":
            warn(
                f"critic_state is meant for critic='shared', and is of little use with {self.critic!r}. Remove either."
            )
        checks.check_supported(self)
        network_of(self)
        checks.check_learning(self, network, values.choice(self.critic, "critic", CRITICS))
        checks.check_optimism(self)
        read_critic_model(self.critic_model)
        self._check_own_parts(network)
        runner = self._runner()
        checks.check_function_workers(self, network, runner is TurnsRunner)
        check_lag(self, runner is TurnsRunner)
        # Derived here, and not in `coagents()`, because Tune sets attributes directly.
        if not self._is_frozen:
            self.discount_weighting = values.flag(self.discount_weighting, "discount_weighting")
            self.__dict__["normalize_observations"] = values.flag(self.normalize_observations, "normalize_observations")
            self.function_workers = read_setting("function_workers", self.function_workers)
            self.policies = {name: PolicySpec() for name in network.policies}
            self.policy_mapping_fn = PolicyMapping(network)
            self.env_runner_cls = runner
            self._per_module_overrides: dict[str, Any] = {}
        log_once(f"{self.algo_class.__name__}_on_new_api_stack")  # spends a warning that offers the old stack
        super().validate()

    def _apply_preset(self, wiring: Wiring | None = None) -> None:
        """Chooses what was left out, unless that is done. Without `wiring`, it makes an env to read the spaces from."""
        self.__dict__.update({key: read_setting(key, getattr(self, key)) for key in ("preset", "total_env_steps")})
        if self._choose_again and not self.in_evaluation:
            presets.withdraw(self)
        if self.preset == AUTO and not self._chosen:
            if self.plain_gradient:
                raise checks.refuse("preset", AUTO, "PG follows the theorem's gradient and nothing else. Use PPO.")
            presets.apply(self, presets.choices(self, wiring or self._wiring()))
        presets.spread_schedules(self)

    def _wiring(self) -> Wiring:
        network = network_of(self)
        with closing(probe(self)) as env, located("network"):
            return Wiring(network, env.observation_space, env.action_space)

    def _check_own_parts(self, network: Network) -> None:
        if not isinstance(mapping := self.policy_mapping_fn, PolicyMapping):
            if set(self.policies) not in ({DEFAULT_MODULE_ID}, set(network.policies)):
                hint = f"The network's 'policy' keys are the mapping, and give {brief(list(network.policies))}."
                raise checks.refuse("policies", list(self.policies), hint)
            if mapping is not self.DEFAULT_POLICY_MAPPING_FN and not agrees_with(mapping, network):
                warn("policy_mapping_fn has no effect: each coagent's 'policy' key is the mapping. Remove it.")
            specs = self.policies.values() if isinstance(self.policies, Mapping) else ()
            if any(getattr(spec, "config", None) or (isinstance(spec, tuple) and spec[-1]) for spec in specs):
                warn("the config of a policy has no effect. Use algorithm_config_overrides_per_module.")
        if self.env_runner_cls not in (None, VectorRunner, TurnsRunner, ClockRunner):
            raise checks.refuse("env_runner_cls", self.env_runner_cls, "Choose a runner with sampler=.")
        if not issubclass(self.learner_class, CoagentLearner):
            raise checks.refuse("learner_class", self.learner_class, "Derive it from CoagentLearner.")

    def _runner(self) -> type:
        sampler = values.choice(self.sampler, "sampler", ("auto", "vector", "turns"))
        reason = needs_turns(self)
        if sampler == "vector" and reason:
            raise checks.refuse("sampler", sampler, f"{reason} works on turns. Use 'auto' or 'turns'.")
        if sampler != "turns" and not reason:
            return VectorRunner if self.hz is None else ClockRunner
        if VectorizeMode(self.gym_env_vectorize_mode) == VectorizeMode.ASYNC:
            raise checks.refuse("gym_env_vectorize_mode", "async", "The turns sampler steps its envs in turn.")
        return TurnsRunner

    def get_default_learner_class(self) -> type:
        return CoagentLearner

    def build_learner_group(self, **kwargs: Any) -> Any:
        if not self.num_learners:
            return super().build_learner_group(**kwargs)
        from coagent_rllib.rllib.compat.rendezvous import private_rendezvous  # which loads Ray Train

        with private_rendezvous():
            return super().build_learner_group(**kwargs)

    def get_multi_rl_module_spec(self, *, spaces: Any = None, inference_only: bool = False, **kwargs: Any) -> Any:
        network = network_of(self)
        with located("network"):
            (observations, actions), (states, _) = spaces[WRAPPED_SPACES], spaces.get(ENV_STATE_SPACE, (None, None))
            wiring = Wiring(network, observations, actions, states)
        return build_spec(wiring, model_options(self), "none" if inference_only else self.critic, self.critic_model)


class CoagentPGConfig(CoagentPPOConfig):
    """The theorem's own update: whole episodes, γ^t, and one plain gradient step, with the critic as a baseline."""

    plain_gradient = True

    def __init__(self, algo_class: Any = None) -> None:
        super().__init__(algo_class)
        self.discount_weighting = True
        self.batch_mode = "complete_episodes"
        self.lambda_ = 1.0
        self.num_epochs, self.minibatch_size = 1, None
        self.lr = 5e-3
        self._forget_what_was_set()


def with_coagents(config: PPOConfig, network: Network | Mapping[str, Any], **options: Any) -> CoagentPPOConfig:
    """Copies a PPO config so that it trains `network`. `options` are those of `CoagentPPOConfig.coagents`."""
    if isinstance(config, CoagentPPOConfig):
        return config.copy(copy_frozen=False).coagents(network=network, **options)
    if not isinstance(config, PPOConfig) or config.algo_class is not PPO:
        raise CoagentError(
            f"with_coagents needs a PPOConfig for RLlib's own PPO, but got a {type(config).__name__}. "
            "Start from CoagentPPOConfig or CoagentPGConfig."
        )
    subclasses = type(config).__mro__[: type(config).__mro__.index(PPOConfig)]
    members = (key for kind in subclasses for key in vars(kind) if not key.startswith(("__", "_abc_")))
    if lost := [key for key in members if hasattr(PPOConfig, key)]:
        warn(
            f"with_coagents copies settings and no methods, so {type(config).__name__}'s {', '.join(lost)} has no "
            "effect. Derive that class from CoagentPPOConfig."
        )
    result, stock = CoagentPPOConfig(), PPOConfig()
    kept = {key: value for key, value in vars(config.copy(copy_frozen=False)).items() if key != "algo_class"}
    if kept["vf_clip_param"] == stock.vf_clip_param:  # RLlib's default stalls the critic
        del kept["vf_clip_param"]
    result.__dict__ |= kept
    result._given = presets.differing(config, stock)
    if isinstance(result.evaluation_config, PPOConfig):
        result.evaluation_config = with_coagents(result.evaluation_config, network, **options)
    return result.coagents(network=network, **options)
