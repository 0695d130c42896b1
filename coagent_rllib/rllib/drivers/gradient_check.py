"""What the gradient check takes from RLlib: the runner's whole episodes, and the learner's settings and critic."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from coagent_rllib.engine.recording.rollout import Rollout
from coagent_rllib.learning.models import PolicyModel
from coagent_rllib.learning.models.critics import Critic
from coagent_rllib.learning.preset.keys import CLASSIC
from coagent_rllib.learning.update.update import UpdateSettings
from coagent_rllib.network.layout.wiring import Wiring
from coagent_rllib.rllib.envs import WRAPPED_SPACES
from coagent_rllib.rllib.runners.samples import rollouts_of
from coagent_rllib.rllib.turns.runner import TurnsRunner

_EPISODES_AT_ONCE = 500


@contextmanager
def turns_episodes(
    config: Any, env_config: Mapping[str, Any], models: Mapping[str, PolicyModel]
) -> Iterator[Callable[[int], Iterator[Rollout]]]:
    """Yields a function that samples that many episodes. A runner on its own starts no Ray."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*Overriding environment")  # each of RLlib's runners registers the same id
        runner = TurnsRunner(config.copy(copy_frozen=False).environment(env_config=dict(env_config)))
    wiring = runner.module.model_config["wiring"]
    for name, model in models.items():
        runner.module[name].model.load_state_dict(model.state_dict())

    def sample(episodes: int) -> Iterator[Rollout]:
        for done in range(0, episodes, _EPISODES_AT_ONCE):
            yield from rollouts_of(runner.sample(num_episodes=min(_EPISODES_AT_ONCE, episodes - done)), wiring, None)

    try:
        yield sample
    finally:
        runner.stop()


def unbiased_learner(
    config: Any, wiring: Wiring, gamma: float, needs_critic: bool
) -> tuple[UpdateSettings, Critic | None]:
    """Returns the update's settings and the untrained critic of a config's learner, without the settings that add bias.

    Every policy learns, in one step, and the critic does not.
    """
    config = config.copy(copy_frozen=False)
    config.preset = CLASSIC
    config.reuse_batches = 1
    config.novelty_bonus = 0.0
    config.max_gamma = None
    config.bound_penalty = 0.0
    config.gamma = gamma
    config.lambda_ = 1.0
    config.discount_weighting = True
    config.entropy_coeff, config.optimism, config.clip_rewards = 0.0, 0.0, None
    config.lr, config.policies_to_train, config.max_kl = 1.0, None, None
    config.algorithm_config_overrides_per_module, config._per_module_overrides = {}, {}
    config.num_learners = config.num_gpus_per_learner = 0
    if needs_critic and config.critic == "none":
        config.critic = "shared"
    spec = config.get_multi_rl_module_spec(spaces={WRAPPED_SPACES: (wiring.observation_space, wiring.action_space)})
    learner = config.learner_class(config=config, module_spec=spec)
    learner.build()
    update_settings = learner._update_settings(1, None)
    return replace(
        update_settings, credit=replace(update_settings.credit, standardise=False), critic=None, prices={}, projected=()
    ), learner.critic
