"""The learner's optimisers, schedules and choice of modules, as a user sets them."""

import numpy as np
import pytest
import torch

from coagent_rllib import Coagent, CoagentError, Network, When
from coagent_rllib.errors import CoagentWarning
from coagent_rllib.rllib import CoagentLearner
from coagent_rllib.rllib.settings.file_keys import read_settings
from tests.configs import OPTION_CRITIC, small, toy
from tests.rllib.building import built, trained

FLAT = Network({"act": Coagent(["obs"], model="linear")}, action="act")


class OneAdam(CoagentLearner):
    def configure_optimizers(self):
        parameters = [p for module in self.module.values() for p in module.parameters()]
        self.register_optimizer(optimizer=torch.optim.Adam(parameters), params=parameters, lr_or_lr_schedule=1e-3)


@pytest.mark.contract
def test_one_adam_for_all_modules_steps_as_one_for_each():
    shared = trained(small().learners(learner_class=OneAdam), 2)
    np.testing.assert_allclose(shared, trained(small(), 2), atol=1e-5)
    assert np.abs(shared - trained(small(), 0)).max() > 1e-3
    clipped = trained(small(grad_clip=1e-12).learners(learner_class=OneAdam))
    assert np.abs(clipped - trained(small(), 0)).max() < 1e-5


def test_a_module_without_an_optimiser_is_warned_of():
    class Forgetful(CoagentLearner):
        def configure_optimizers(self):
            self.configure_optimizers_for_module("_critic", self.config)

    with pytest.warns(CoagentWarning, match="no optimizer for 'act'"):
        trained(small(network=FLAT).learners(learner_class=Forgetful))


def test_a_policies_to_train_function_is_shown_the_batch(sampler):
    def chosen(module, batch):
        return module == "act" and batch.env_steps() == len(batch["act"]["obs"]) >= 64

    by_function, by_list = (trained(small(sampler=sampler, policies_to_train=given)) for given in (chosen, ["act"]))
    assert np.array_equal(by_function, by_list)


def test_clip_param_follows_its_schedule():
    def run(clip, iterations, **more):
        return trained(small(lr=0.02, clip_param=clip, **more), iterations)

    falling = [[0, 0.2], [10, 0.001]]
    assert np.array_equal(run(falling, 1), run(0.2, 1))
    assert not np.array_equal(run(falling, 2), run(0.2, 2))
    overrides = {name: {"clip_param": falling} for name in OPTION_CRITIC.policies}
    assert np.array_equal(run(falling, 2), run(0.5, 2, algorithm_config_overrides_per_module=overrides))
    assert read_settings({"clip_param": falling}) == {"clip_param": falling}
    with pytest.raises(CoagentError, match="from step 0"):
        small(clip_param=[[5, 0.2], [10, 0]]).validate()


def test_a_budgets_price_goes_by_the_clipped_reward():
    act = Coagent(["obs"], execute=When("gate"), execute_first=True, execution_budget=0.1, model="linear")
    network = Network({"gate": Coagent(["obs"], 2, model="linear"), "act": act}, action="act")

    def price(pay):
        with built(small(toy("Script"), network, env_config={"rewards": [pay] * 30}, clip_rewards=True)) as algorithm:
            return [algorithm.train() for _ in range(3)][-1]["learners"]["__all_modules__"]["execution_price"]["act"]

    assert price(1e-4) == pytest.approx(price(1))
    assert price(1) > 0
