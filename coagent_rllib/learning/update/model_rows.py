"""Runs a model on any choice of its rows in a batch: in parts that fit the memory, and in whole sequences."""

import numpy as np

from coagent_rllib.engine.recording.boards import chunks, is_wide, portions
from coagent_rllib.learning.models import PolicyModel
from coagent_rllib.learning.models.critics import ValueModel
from coagent_rllib.learning.models.moments import Standardiser, preparation
from coagent_rllib.learning.models.numpy.passes import Backward, results_of, runs_in_numpy
from coagent_rllib.learning.update.batch import ModelBatch
from coagent_rllib.learning.update.sequences import Sequences

_SAMPLE_ROWS, _SAMPLE_SIZE = 1024, 2**15  # the most rows, and rows times units, that the metrics look at
_PART = 1024  # rows of a large minibatch that go through a NumPy form together, and so stay in the cache


class ModelRows:
    """A model and its rows. `forward` reads them at the moments under which they were drawn."""

    steps_in_place = False  # whether the optimiser is known never to replace a weight

    def __init__(self, model: PolicyModel | ValueModel, batch: ModelBatch) -> None:
        self._model, self._inputs = model, batch.inputs
        self.atomic_step = batch.atomic_step  # by which rows are put into minibatches
        self._sequences: Sequences | None = None
        if batch.since_first is not None:
            first = np.arange(len(batch.since_first)) - batch.since_first
            self._sequences = Sequences(first, batch.executed, batch.inputs.shape[1])
            self.atomic_step = batch.atomic_step[first]  # so that a sequence stays whole
        self._parameters = list(model.parameters())
        self._addresses: list[int] | None = None  # of the weights that `_pass` reads
        self._standardiser = model.standardiser
        self._prepare = preparation(model.standardiser)
        # Wide rows, such as images, are prepared a minibatch at a time.
        self._prepared = None if is_wide(batch.inputs) else self._prepare(np.asarray(batch.inputs, np.float32))
        self._executed = None if batch.executed.all() else batch.executed.astype(np.float32)
        self._units = batch.executed.shape[1]

    def executed(self, rows: np.ndarray | None = None) -> np.ndarray | None:
        """Returns which units executed in those rows, or None if all always did."""
        if self._executed is None or rows is None:
            return self._executed
        return self._executed.take(rows, axis=0)

    def parts(self, rows: np.ndarray) -> list[np.ndarray]:
        """Splits a minibatch into what `forward` takes at once."""
        if self._sequences is not None:
            return self._sequences.parts(rows)
        if self._prepared is None:
            return list(portions(self._inputs, rows))
        if len(rows) >= 4 * _PART and runs_in_numpy(self._model.body):
            return np.array_split(rows, len(rows) // _PART)
        return [rows]

    def forward(self, part: np.ndarray) -> tuple[np.ndarray, Backward]:
        # A pass sees steps that are made in place, so it lasts until a weight is replaced.
        addresses = [] if self.steps_in_place else [parameter.data_ptr() for parameter in self._parameters]
        if addresses != self._addresses:
            self._pass = self._model.numpy_pass(learning=True)
            self._addresses = addresses
        if self._prepared is None:
            prepared = self._prepare(self._inputs.take(part, axis=0))
        else:
            prepared = self._prepared.take(part, axis=0)
        if self._sequences is None:
            return self._pass(prepared)
        return self._pass(prepared, self._sequences.layout(part))

    def present(self, rows: np.ndarray | None = None) -> np.ndarray:
        """Runs the model, with its present weights and moments, on those rows or on all."""
        forward = self._model.numpy_pass()
        prepare = preparation(self._standardiser)
        if self._sequences is None:
            parts = chunks(self._inputs, rows)
            return np.concatenate([results_of(forward, prepare(np.asarray(part, np.float32))) for part in parts])
        whole = self._sequences.parts(rows)
        layout = self._sequences.layout
        found = [forward(prepare(self._inputs.take(part, axis=0)), layout(part))[0] for part in whole]
        return np.concatenate(found)[np.concatenate(whole).argsort()]

    def sample(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Returns some rows, and `present` for them. They are drawn at random: every k-th could miss a phase."""
        size = min(len(self._inputs), _SAMPLE_ROWS, max(32, _SAMPLE_SIZE // self._units))
        if self._sequences is not None:
            rows = self._sequences.sample(rng, size)
            return rows, self.present(rows)
        rows = rng.choice(len(self._inputs), size, replace=False, shuffle=False)
        if self._standardiser is None and self._prepared is not None:  # so the epochs' own pass still serves
            return rows, results_of(self.forward, rows)
        return rows, self.present(rows)

    def update_moments(self, steps: int, limit: float | None = None) -> None:
        """Adds the rows of the batch's first `steps` to the moments. The epochs come first, and need the old ones."""
        if self._standardiser is not None:
            new = self.atomic_step < steps
            for part in chunks(self._inputs, None if new.all() else np.flatnonzero(new)):
                rows = np.asarray(part[:, : self._standardiser.width], np.float32)
                self._standardiser.add_samples(rows)
                if limit is not None and isinstance(self._standardiser, Standardiser):
                    self._standardiser.widen(rows, limit)
