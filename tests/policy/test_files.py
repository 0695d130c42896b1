"""What a saved policy keeps."""

import torch

from coagent_rllib import CoagentPolicy
from coagent_rllib.learning.models import build_models
from coagent_rllib.network.layout.wiring import Wiring
from tests.rllib.test_user_modules import PICTURE, Scene, alone, options_of, sample


def test_a_stored_policy_keeps_its_convolutions_and_head(tmp_path):
    given = {"conv_filters": [[4, [3, 2], 2, "valid"]], "conv_activation": "tanh", "fcnet_activation": None}
    options = options_of(**given, head_fcnet_hiddens=[3], head_fcnet_activation="GELU")
    wiring, columns = Wiring(alone("mlp"), PICTURE, Scene.action_space), sample(PICTURE)[1]
    models = build_models(wiring, options)
    CoagentPolicy(wiring, models).save(tmp_path)
    assert torch.equal(CoagentPolicy.load(tmp_path).models["act"](columns), models["act"](columns))
