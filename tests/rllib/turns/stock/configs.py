"""Stock PPO with the mapping and the callback, on either env, and ways to look at what its learner gets."""

import numpy as np
import torch
from ray.rllib.algorithms.ppo import PPOConfig
from ray.rllib.algorithms.ppo.torch.ppo_torch_learner import PPOTorchLearner
from ray.rllib.core.distribution.torch.torch_distribution import TorchCategorical, TorchMultiCategorical
from ray.rllib.core.rl_module.apis import ValueFunctionAPI
from ray.rllib.core.rl_module.multi_rl_module import MultiRLModuleSpec
from ray.rllib.core.rl_module.rl_module import RLModuleSpec
from ray.rllib.core.rl_module.torch import TorchRLModule
from ray.rllib.env.wrappers.pettingzoo_env import PettingZooEnv

from coagent_rllib import aec_env
from coagent_rllib.rllib import CoagentEnv, ExecutionMaskCallback, policy_mapping

ENVS = ("CoagentEnv", "PettingZooEnv")
SMALL = {
    "num_env_runners": 0,
    "train_batch_size_per_learner": 128,
    "minibatch_size": 64,
    "num_epochs": 1,
    "seed": 0,
    "log_sys_usage": False,
    "_model_config": {"fcnet_hiddens": [16]},
}


def stock(env, network, kind="CoagentEnv", callback=ExecutionMaskCallback, **settings):
    """`env` is an id, or makes an env."""
    make = (lambda: env) if isinstance(env, str) else env

    class Ours(CoagentEnv):
        def __init__(self, config=None):
            super().__init__(make(), network)

    class Theirs(PettingZooEnv):
        def __init__(self, config=None):
            super().__init__(aec_env(make(), network))

    config = (
        PPOConfig()
        .environment(Ours if kind == "CoagentEnv" else Theirs)
        .multi_agent(policies=set(network.policies), policy_mapping_fn=policy_mapping(network))
        .callbacks(callback)
    )
    return config.update_from_dict(SMALL | settings)


class NoMask(ExecutionMaskCallback):
    def executes(self, env):
        return np.ones_like(env.last_executes)


class Linear(TorchRLModule, ValueFunctionAPI):
    """A user's module. Its logits start at 0, and on one input that is one-hot it is a table."""

    def setup(self):
        sizes = list(getattr(self.action_space, "nvec", [getattr(self.action_space, "n", 0)]))
        self.logits = torch.nn.Linear(self.observation_space.shape[0], int(sum(sizes)), bias=False)
        self.value = torch.nn.Linear(self.observation_space.shape[0], 1)
        for parameter in self.parameters():
            parameter.detach().zero_()
        several = TorchMultiCategorical.get_partial_dist_cls(space=self.action_space, input_lens=sizes)
        self.action_dist_cls = several if self.action_space.shape else TorchCategorical

    def _forward(self, batch, **kwargs):
        return {"action_dist_inputs": self.logits(batch["obs"])}

    def compute_values(self, batch, embeddings=None):
        return self.value(batch["obs"])[..., 0]


def with_module(config, kind=Linear):
    specs = {name: RLModuleSpec(kind) for name in config.policies}
    return config.rl_module(rl_module_spec=MultiRLModuleSpec(rl_module_specs=specs))


class PlainStep(PPOTorchLearner):
    """A user's learner, which takes plain gradient steps and keeps what its loss was given."""

    def build(self):
        super().build()
        self.given = {}

    def configure_optimizers_for_module(self, module_id, config=None):
        parameters = self.get_parameters(self.module[module_id])
        optimizer = torch.optim.SGD(parameters, lr=config.lr)
        self.register_optimizer(
            module_id=module_id, optimizer=optimizer, params=parameters, lr_or_lr_schedule=config.lr
        )

    def compute_loss_for_module(self, *, module_id, config, batch, fwd_out):
        self.given[module_id] = {**batch, "logits": fwd_out["action_dist_inputs"].detach()}
        return super().compute_loss_for_module(module_id=module_id, config=config, batch=batch, fwd_out=fwd_out)


ONE_STEP = {"_learner_class": PlainStep, "minibatch_size": None, "num_epochs": 1}


def learner_of(algorithm):
    return algorithm.learner_group._learner


def weights(algorithm, part=""):
    """By module, those of its parameters whose names have `part` in them, as one flat array."""
    return {
        name: torch.cat([p.detach().ravel() for key, p in module.named_parameters() if part in key]).numpy()
        for name, module in learner_of(algorithm).module.items()
    }
