"""A run on a device, which nothing but its end may stop, and which any end must close."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from coagent_rllib.errors import WriteError, warn
from coagent_rllib.experiment.runs.session import Session


class DeviceSession(Session):
    _trainer: Any
    _failed_writes = 0

    @contextmanager
    def _sampling(self) -> Iterator[None]:
        self._interrupts.at_once = self._trainer.halt
        try:
            try:
                yield
            finally:
                self._trainer.shut()
        except Exception:
            if not self._interrupts.first:
                with suppress(WriteError):  # a device's time is dear, and the error may be none of the learner's
                    self._save()
            raise

    def _write(self, write: Callable[[], None]) -> None:
        try:
            write()
        except WriteError as error:
            if not self._failed_writes:
                warn(f"{error} The actor goes on, and each checkpoint tries again.")
            self._failed_writes += 1

    def diagnosis(self, stopped_by: str) -> list[str]:
        found = self._trainer.diagnosis()
        if self._failed_writes:
            found.append(
                f"{self._failed_writes:,} checkpoints or rows of the log could not be written. Check the disk."
            )
        return found
