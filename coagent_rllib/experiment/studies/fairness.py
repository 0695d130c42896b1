"""Finds what would make a comparison's returns unlike for reasons other than the arms' learning."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from coagent_rllib.errors import brief, warn
from coagent_rllib.experiment.files.experiment import BASELINES, Experiment
from coagent_rllib.experiment.runs.folders import whole_folder, write_whole
from coagent_rllib.experiment.runs.run_folder import read_json, to_json
from coagent_rllib.simulators.registry import EnvId

_FILE = "comparison.json"


def task_of(experiment: Experiment) -> dict[str, Any]:
    """Lists all that decides which return a way of acting earns, by its key in a file."""
    env = experiment.env
    return {
        **{f"env_config.{key}": value for key, value in experiment.env_config.items()},
        "wrappers": experiment.wrappers or None,
        "env_folder": env.folder and EnvId.among(env, env.wrappers, [Path(env.folder)]).folder,  # not only functions
        "team_reward": experiment.network.to_dict().get("team_reward"),
    }


def other_tasks(arms: Mapping[str, Iterable[Experiment]]) -> dict[str, str]:
    """Says, for each arm with a run on another task than the first arm's first run, how it differs."""
    tasks = {name: [task_of(one) for one in own] for name, own in arms.items()}
    first, (ours, *_) = next(iter(tasks.items()))
    found = {}
    for name, own in tasks.items():
        differences = dict.fromkeys(
            f"{key} is {_shown(task.get(key))} against {_shown(ours.get(key))}"
            for task in own
            for key in ours | task
            if task.get(key) != ours.get(key)
        )
        if differences:
            found[name] = f"{name} may be on another task than {first}: {', '.join(differences)}."
    return found


def warn_of_other_tasks(differences: Mapping[str, str]) -> None:
    for difference in differences.values():
        warn(f"{difference} Their returns compare only if that leaves the rewards alike.")


def _shown(value: Any) -> str:
    return "unset" if value is None else brief(value)


def is_record(file: Path) -> bool:
    """Says whether `same_episodes` wrote that file."""
    return file.name == _FILE and b'"format_version"' in file.read_bytes()


def same_episodes(out: Path, episodes: int, begun: bool) -> int:
    """Returns how many episodes to evaluate: as many as the runs that `out` holds, so all meet the same starts."""
    kept = read_json(out / _FILE).get("episodes", episodes) if begun and (out / _FILE).exists() else episodes
    if kept != episodes:
        warn(f"{out} holds runs judged on {kept} episodes, so all are. For --episodes {episodes}, change --out.")
    write_whole(out / _FILE, to_json({"episodes": kept}))
    return kept


def warn_of_unscaled_critics(runs: Mapping[Path, Experiment]) -> None:
    for folder in (folder for folder, experiment in runs.items() if experiment.algorithm in BASELINES):
        from coagent_rllib.rllib.baselines.trainer import SCALED_FILE

        if (checkpoint := whole_folder(folder / "checkpoint")) and not (checkpoint / SCALED_FILE).exists():
            warn(
                f"{folder.parent} holds runs of an earlier release, whose critic did not standardise returns, so large "
                "rewards may have held them back. Remove that folder to train them again."
            )
