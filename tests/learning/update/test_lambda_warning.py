import re
import warnings

import pytest

from coagent_rllib.errors import CoagentWarning
from coagent_rllib.learning.update.lambda_warning import check_lambda
from tests.configs import runner_of, small

ENV = "tests.run_envs:Troubled-v0"
NETWORK = {"coagents": {"act": {"inputs": ["obs"], "model": "tabular"}}, "action": "act"}
NETWORK |= {"duration": {"info": "lasts"}, "substeps": 3}


@pytest.mark.parametrize(("duration", "lambda_", "warned"), [(120, 0.95, 1), (5, 0.95, 0), (120, 1, 0), (120, 0, 0)])
def test_a_lambda_that_a_typical_step_wipes_out_is_named_once(duration, lambda_, warned):
    with runner_of(small(ENV, NETWORK, env_config={"duration": duration})) as runner:
        rollouts = runner.rollouts(num_timesteps=8)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", CoagentWarning)
        check_lambda(rollouts, runner.wiring, lambda_), check_lambda(rollouts, runner.wiring, lambda_)
    advised = [float(re.search(r"set lambda_ to (0\.\d+)", str(one.message))[1]) for one in caught]
    assert [value**duration for value in advised] == pytest.approx([lambda_] * warned, abs=1e-3)


def test_the_online_actor_critic_warns_too(coagent, tmp_path):
    data = f"env: {ENV}\nenv_config: {{duration: 120}}\nnetwork: {NETWORK}\nstop: {{env_steps: 1}}\n"
    (tmp_path / "study.yaml").write_text(data + "algorithm: actor_critic\nconfig: {lambda_: 0.9}")
    assert "a typical env step lasts 120" in coagent("train", "study.yaml").err
