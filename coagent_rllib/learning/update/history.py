"""The batches that `reuse_batches` keeps, and how probable their outputs were and are."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from coagent_rllib.engine.recording.boards import PackedBoards
from coagent_rllib.engine.recording.rollout import Rollout
from coagent_rllib.learning.models import PolicyModel
from coagent_rllib.learning.update.batch import executions_of
from coagent_rllib.learning.update.model_rows import ModelRows
from coagent_rllib.learning.update.objectives import masked
from coagent_rllib.network.layout.wiring import Wiring


class History:
    """Holds the rollouts of the last `size` updates."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._batches: list[list[Rollout]] = []

    def rollouts(self) -> list[Rollout]:
        return [rollout for batch in self._batches for rollout in batch]

    def add(self, rollouts: Sequence[Rollout]) -> None:
        """Keeps one update's rollouts, which must have their `log_probability`."""
        self._batches = [[replace(rollout, logits=None) for rollout in rollouts], *self._batches][: self._size]

    def get_state(self) -> list[list[dict[str, Any]]]:
        """Returns plain data, so that a checkpoint names none of our classes."""
        return [[vars(rollout) | {"board": _plain(rollout.board)} for rollout in batch] for batch in self._batches]

    def set_state(self, state: Sequence[Sequence[Mapping[str, Any]]]) -> None:
        self._batches = [[_rollout(dict(fields)) for fields in batch] for batch in state[: self._size]]


def _plain(board: Any) -> Any:
    return dict(vars(board)) if isinstance(board, PackedBoards) else board


def _rollout(fields: dict[str, Any]) -> Rollout:
    if isinstance(fields["board"], Mapping):
        fields["board"] = PackedBoards(**fields["board"])
    return Rollout(**fields)


def as_drawn(rollout: Rollout, wiring: Wiring, models: Mapping[str, PolicyModel]) -> Rollout:
    """Notes how probable the outputs were. `models` must have the weights that drew them."""
    logits, log_probability = _scored(rollout, wiring, models)
    return replace(rollout, logits=logits, log_probability=log_probability)


def at_present(rollout: Rollout, wiring: Wiring, models: Mapping[str, PolicyModel]) -> Rollout:
    """Gives a rollout of earlier weights the present logits, around which PPO then clips, and its ratios."""
    assert rollout.log_probability is not None
    logits, log_probability = _scored(replace(rollout, logits=None), wiring, models)
    return replace(rollout, logits=logits, log_ratio=log_probability - rollout.log_probability)


def caught_up(rollout: Rollout, wiring: Wiring, models: Mapping[str, PolicyModel]) -> Rollout:
    """Does `at_present` for a new rollout of lagging weights. It must have its `log_probability`, or all logits."""
    drawn = rollout if rollout.log_probability is not None else as_drawn(rollout, wiring, models)
    return at_present(drawn, wiring, models)


def _scored(
    rollout: Rollout, wiring: Wiring, models: Mapping[str, PolicyModel]
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Returns each learner's logits, and the log probability [T, N] of all that was drawn on each step."""
    logits = dict(rollout.logits or {})
    total = np.zeros(rollout.valid.shape)
    for name, node in wiring.learners.items():
        model = models[node.policy]
        positions = rollout.executions(name)
        rows = executions_of(rollout, wiring, node, positions, model.options.max_seq_len)
        if rows.logits is None:
            logits[name] = np.zeros((*total.shape, node.units, model.distribution.width), np.float32)
        if not len(positions):
            continue
        if rows.logits is None:
            rows.logits = ModelRows(model, rows).present()
            logits[name].reshape(total.size, node.units, -1)[positions] = rows.logits
        outputs = model.distribution.standard(np.asarray(rows.outputs, np.float32))
        log = model.distribution.log_probability(rows.logits, outputs).value
        total.reshape(-1)[positions] += masked(log, rows.executed).sum(axis=1, dtype=np.float64)
    return logits, total
