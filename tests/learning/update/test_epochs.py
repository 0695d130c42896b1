"""Dealing rows to minibatches."""

import numpy as np
import pytest

from coagent_rllib.learning.update.epochs import rows_by_group


@pytest.mark.parametrize("groups", [1, 8, 255, 256, 300])  # about the end of a byte
@pytest.mark.parametrize("rows", [0, 5, 2000])
def test_each_row_goes_to_the_group_of_its_step(groups, rows):
    rng = np.random.default_rng(0)
    group_of_step, time = rng.permutation(600) * groups // 600, rng.integers(600, size=rows)
    expected = [np.flatnonzero(group_of_step[time] == group).tolist() for group in range(groups)]
    assert [part.tolist() for part in rows_by_group(group_of_step, groups, time)] == expected
