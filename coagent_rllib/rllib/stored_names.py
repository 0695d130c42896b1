"""Checkpoints are pickles, which name each class by its module. These are the paths that version 1 holds."""

import importlib
import sys

_MOVED = {
    "baselines": "drivers.baselines",
    "callback": "runners.callback",
    "env": "runners.env",
    "mapping": "runners.mapping",
    "turns_runner": "runners.turns",
    "vector_runner": "runners.vector",
}


def keep_importable() -> None:
    for old, new in _MOVED.items():
        sys.modules[f"{__package__}.{old}"] = importlib.import_module(f"{__package__}.{new}")
