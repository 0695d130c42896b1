"""Lets a child process leave the processor to a control loop."""

import os
from contextlib import suppress
from pathlib import Path

_NICENESS = 10


def give_way() -> None:
    """Lowers this process's priority, for machines with few cores."""
    if not hasattr(os, "nice"):
        return
    os.nice(_NICENESS)
    # Linux may share time between sessions first, and `nice` only counts within one. A child leads its own.
    if os.getsid(0) == os.getpid():
        with suppress(OSError):
            Path("/proc/self/autogroup").write_text(str(_NICENESS), encoding="ascii")
