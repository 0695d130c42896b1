"""Our short way to a mean, against RLlib's own."""

import pickle

import numpy as np
import pytest
import torch
from ray.rllib.utils.metrics.metrics_logger import DEFAULT_STATS_CLS_LOOKUP, MetricsLogger
from ray.rllib.utils.metrics.stats import MeanStats

from coagent_rllib.rllib.means import _Mean, quicken_means

pytestmark = pytest.mark.contract


@pytest.mark.parametrize("window", [None, 2])
@pytest.mark.parametrize("senders", [1, 2])
@pytest.mark.parametrize(
    "values", [[0.5], [np.nan], [3], [np.float32(2)], [torch.tensor(2.0)], [1.0, np.nan, 4.0, 9.0]]
)
def test_results_and_states_are_rllibs(values, senders, window):
    def outcome(prepare):
        root, leaves = MetricsLogger(root=True), [MetricsLogger() for _ in range(senders)]
        for factor, leaf in enumerate(leaves, 1):
            prepare(leaf)
            for value in values:
                leaf.log_value("x", factor * value, reduce="mean", window=window)
        root.aggregate([leaf.reduce() for leaf in leaves])
        return pickle.dumps(root.get_state()), repr(root.compile()["x"])

    assert outcome(quicken_means) == outcome(lambda logger: None)


def test_only_rllibs_own_class_is_replaced_and_only_in_that_logger():
    class Theirs(MeanStats):
        pass

    theirs, plain = MetricsLogger(stats_cls_lookup={"mean": Theirs}), MetricsLogger()
    quicken_means(theirs)
    quicken_means(plain)
    assert theirs.stats_cls_lookup["mean"] is Theirs
    assert plain.stats_cls_lookup["mean"] is not MeanStats
    assert DEFAULT_STATS_CLS_LOOKUP["mean"] is MeanStats


def test_the_logger_takes_the_short_way(monkeypatch):
    monkeypatch.setattr(_Mean, "window_reduce", lambda *_: [7.0])
    root, leaf = MetricsLogger(root=True), MetricsLogger()
    quicken_means(leaf)
    leaf.log_value("x", 0.5, reduce="mean", window=2)
    root.aggregate([leaf.reduce()])
    assert root.compile()["x"] == 7
