import pytest
import torch
from gymnasium.spaces import Discrete
from threadpoolctl import threadpool_info

from coagent_rllib import Coagent, Network
from coagent_rllib.learning.models import build_models
from coagent_rllib.learning.models.layers.dense import Dense
from coagent_rllib.learning.models.threads import limited_threads
from coagent_rllib.network.layout.wiring import Wiring

SINGLE, POPULATION = (Dense((3, 4, 2), units, "tanh", 1.0) for units in (1, 5))


def threads():
    blas = max(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")
    return torch.get_num_threads(), blas


@pytest.mark.parametrize(("bodies", "expected"), [([SINGLE], (1, 2)), ([SINGLE, POPULATION], (2, 1)), (None, (2, 1))])
def test_only_the_library_that_does_the_work_gets_the_cores(bodies, expected):
    before = threads()
    with limited_threads(2, bodies):
        assert threads() == expected
    assert threads() == before


def test_a_recurrent_cell_that_runs_in_numpy_leaves_the_cores_to_blas():
    wiring = Wiring(Network({"act": Coagent(["obs"], model="gru")}, "act"), Discrete(3), Discrete(2))
    with limited_threads(2, [build_models(wiring)["act"].body]):
        assert threads() == (1, 2)
