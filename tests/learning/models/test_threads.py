import pytest
import torch
from threadpoolctl import threadpool_info

from coagent_rllib.learning.models.layers.dense import Dense
from coagent_rllib.learning.models.threads import limited_threads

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
