"""Checkpoints are pickles, which name each class by its module. This keeps their old paths importable."""

import importlib
import sys

_MOVED = {
    "baselines": "drivers.baselines",
    "vector_runner": "runners.vector",
    "runners.envs": "envs",
    **dict.fromkeys(("turns_runner", "runners.turns"), "turns.runner"),
    **{f"{old}{name}": f"turns.{name}" for old in ("", "runners.") for name in ("callback", "env", "mapping")},
    "runners.turns_filters": "turns.filters",
}


def keep_importable() -> None:
    for old, new in _MOVED.items():
        sys.modules[f"{__package__}.{old}"] = importlib.import_module(f"{__package__}.{new}")
