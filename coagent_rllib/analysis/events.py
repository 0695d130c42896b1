"""Writes TensorBoard events in the caller's thread."""

import os
import time
from typing import Any

from tensorboardX import SummaryWriter
from tensorboardX.event_file_writer import EventsWriter
from tensorboardX.proto import event_pb2

_EVENTS: Any = event_pb2  # its classes are made as it loads


class _File(EventsWriter):
    def add_summary(self, summary: Any, global_step: int | None = None, walltime: float | None = None) -> None:
        self.write_event(_EVENTS.Event(summary=summary, step=int(global_step or 0), wall_time=walltime or time.time()))


class EventWriter(SummaryWriter):
    """Raises the error of a failed write. TensorBoardX's own thread dies of it, and its queue then blocks for ever."""

    def _get_file_writer(self) -> _File:
        if self.file_writer is None:
            self.file_writer: _File = _File(os.path.join(self.logdir, "events"))
            self.all_writers = {self.logdir: self.file_writer}
            if self.purge_step is not None:
                restart = _EVENTS.SessionLog(status=_EVENTS.SessionLog.START)
                self.file_writer.write_event(_EVENTS.Event(step=self.purge_step, session_log=restart))
        return self.file_writer
