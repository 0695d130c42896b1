"""Finds experiments: files, run folders, and the tuned configs that ship with the package."""

import os
from pathlib import Path

from coagent_rllib.errors import CoagentError, brief, suggest

EXPERIMENT_FILE = "experiment.yaml"  # in a run folder


def tuned_configs() -> dict[str, Path]:
    package = Path(__file__).parents[2]
    # A wheel holds them inside the package, and a checkout beside it.
    folder = next(place for place in (package / "tuned_configs", package.parent / "tuned_configs") if place.is_dir())
    return {file.stem: file for file in sorted(folder.glob("*.yaml"))}


def classic_twin(file: Path) -> Path | None:
    """Returns the hand-tuned form of a tuned config that leaves its learning to the preset."""
    twin = file.parent / "classic" / file.name
    return twin if file in tuned_configs().values() and twin.is_file() else None


def summary(file: Path) -> str:
    """Returns a tuned config's first line."""
    return file.read_text(encoding="utf-8").partition("\n")[0].removeprefix("#").strip()


def locate(name: str) -> Path:
    path = Path(name)
    tuned = tuned_configs()
    # os.path, unlike pathlib, answers no to a name that is too long.
    if os.path.isfile(path / EXPERIMENT_FILE):
        return path / EXPERIMENT_FILE
    if os.path.exists(path) and not os.path.isdir(path):
        return path
    if (stem := name.removesuffix(".yaml")) in tuned:
        return tuned[stem]
    raise CoagentError(f"{brief(name)} is no file, run folder or tuned config. {suggest(path.stem, tuned)}")


def holds_policy(name: str) -> bool:
    return any(os.path.isfile(Path(name, inner, "policy.json")) for inner in ("", "policy"))
