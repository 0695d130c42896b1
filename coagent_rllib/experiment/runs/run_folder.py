"""What a run leaves on disk. docs/reference.md describes the files."""

import dataclasses
import json
import os
import pickle
import platform
import re
from collections.abc import Iterable, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

from safetensors import SafetensorError

from coagent_rllib import __version__
from coagent_rllib.errors import CoagentError, brief, located, warn
from coagent_rllib.experiment.files.catalogue import EXPERIMENT_FILE
from coagent_rllib.experiment.files.experiment import BASELINES, Experiment
from coagent_rllib.experiment.files.reader import parse, to_yaml
from coagent_rllib.experiment.files.stop import Progress
from coagent_rllib.experiment.files.text import decode
from coagent_rllib.experiment.runs import folders
from coagent_rllib.experiment.runs.periodic_evaluation import EVALUATION_FILE
from coagent_rllib.experiment.runs.progress_log import PROGRESS_FILE, event_files, has_progress
from coagent_rllib.experiment.runs.trainers import Trainer, plan
from coagent_rllib.learning.preset.keys import AUTO, OVERRIDES
from coagent_rllib.simulators.vector_envs import COUNT_KEY

FORMAT_VERSION = 1
CURVE_FILE = "curve.png"
_RESULT, _PROGRESS, _INIT, _WARNINGS = "result.json", "progress.json", "init.json", "warnings.json"
_RESULTS = (PROGRESS_FILE, EVALUATION_FILE, CURVE_FILE, _RESULT)
_FOLDERS = ("policy", "checkpoint", "checkpoint.previous")
_WRITTEN_BY_US = re.compile(r"^versions:[\s{]+coagent-rllib:", re.MULTILINE)
_MERGED = {"model_config", OVERRIDES}  # in which a preset adds its entries to the user's
_PACKAGES = ("ray", "torch", "gymnasium", "pettingzoo", "numpy")


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.path = path

    def open(self, experiment: Experiment, resume: bool, overwrite: bool) -> Experiment:
        """Returns the experiment to run: on resuming, the stored one with the given stop rule."""
        if not folders.is_used(self.path):
            return experiment
        if not self.holds_a_run():
            raise CoagentError(f"{self.path} holds files that are not a run's. Give --out a new or empty folder.")
        if resume:
            return self._continued(experiment)
        if not overwrite:
            raise CoagentError(f"{self.path} holds a run. Pass --resume or --overwrite, or change --out.")
        return experiment

    def clear(self) -> None:
        """Removes what a run wrote, and nothing else."""
        for name in (*_RESULTS, _INIT, _WARNINGS):
            (self.path / name).unlink(missing_ok=True)
        for name in _FOLDERS:
            folders.remove_saved(self.path / name)
        for file in event_files(self.path):
            file.unlink()

    def begin(self, experiment: Experiment, settings: Mapping[str, Any], init: Mapping[str, Any] | None = None) -> None:
        versions = {"coagent-rllib": __version__, "python": platform.python_version()}
        versions |= {name: version(name) for name in _PACKAGES}
        data = {**experiment.to_data(settings, self.path), "network": experiment.network_data, "versions": versions}
        folders.write_whole(self.path / EXPERIMENT_FILE, to_yaml(data))
        (self.path / _RESULT).unlink(missing_ok=True)
        if init:
            folders.write_whole(self.path / _INIT, to_json(init))

    def init(self) -> dict[str, Any] | None:
        """Reads which weights the run started from, if it had --init."""
        with located(label=str(self.path / _INIT)):
            return read_json(self.path / _INIT) if (self.path / _INIT).exists() else None

    def init_on_resuming(self, given: Path | None) -> Path | None:
        """Returns the run to take weights from. There is none once this one has a checkpoint of its own."""
        stored = self.init()
        if folders.whole_folder(self.path / "checkpoint") is None:
            return given or (Path(stored["run"]) if stored else None)
        if given and not (stored and Path(stored["run"]) == given.absolute()):
            warn(f"--init {given} has no effect: {self.path} goes on from its own checkpoint.")
        return None

    def saved_steps(self) -> int:
        if (folder := folders.whole_folder(self.path / "checkpoint")) is None or not (folder / _PROGRESS).exists():
            return 0
        with located(label=str(folder)):
            return int(read_json(folder / _PROGRESS).get("env_steps", 0))

    def save(self, trainer: Trainer, progress: Progress) -> None:
        def fill(folder: Path) -> None:
            trainer.save(folder)
            state = {"format_version": FORMAT_VERSION, **dataclasses.asdict(progress)}
            (folder / _PROGRESS).write_text(json.dumps(state))

        folders.replace_folder(self.path / "checkpoint", fill)
        if (policy := trainer.policy()) is not None:
            with folders.writing(self.path / "policy"):
                policy.save(self.path / "policy")

    def restore(self, trainer: Trainer) -> Progress | None:
        if (folder := folders.whole_folder(self.path / "checkpoint")) is None:
            return None
        with located(label=str(folder)):
            try:
                state = read_json(folder / _PROGRESS)
                trainer.restore(folder)
                return Progress(**state)
            except CoagentError:
                raise
            except (OSError, EOFError, ValueError, TypeError, pickle.UnpicklingError, SafetensorError) as error:
                raise CoagentError(f"it is cut short or damaged ({error}). Copy it again from the run.") from None

    def finish(self, result: Mapping[str, Any]) -> None:
        folders.write_whole(self.path / _RESULT, to_json(result))

    def result(self) -> dict[str, Any] | None:
        """Reads result.json, or gives None if the run has not met its stop rule."""
        with located(label=str(self.path / _RESULT)):
            return read_json(self.path / _RESULT) if (self.path / _RESULT).exists() else None

    def add_warnings(self, messages: Iterable[str]) -> None:
        """Keeps what a comparison's run warned of, for every later report of it."""
        if kept := list(dict.fromkeys([*self.warnings(), *messages])):
            folders.write_whole(self.path / _WARNINGS, to_json({"warnings": kept}))

    def warnings(self) -> list[str]:
        with located(label=str(self.path / _WARNINGS)):
            return read_json(self.path / _WARNINGS).get("warnings", []) if (self.path / _WARNINGS).exists() else []

    def holds_a_run(self) -> bool:
        """Says whether we wrote this folder. Its experiment.yaml alone does not tell, since users copy that file."""
        file = self.path / EXPERIMENT_FILE
        if not (file.is_file() and _WRITTEN_BY_US.search(text := decode(file.read_bytes()))):
            return False
        checkpoint = folders.whole_folder(self.path / "checkpoint")
        if (checkpoint and (checkpoint / _PROGRESS).is_file()) or has_progress(self.path):
            return True
        # It was ended before its first checkpoint.
        untouched = not any(os.path.lexists(self.path / name) for name in (*_RESULTS, *_FOLDERS))
        return untouched and text == to_yaml(parse(text, str(file)).data)

    def _continued(self, experiment: Experiment) -> Experiment:
        stored = Experiment.load(str(self.path))
        for key in ("env", "env_config", "network", "algorithm", "seed"):
            if experiment.document.data.get(key) is not None:
                self._require_same(key, getattr(experiment, key), getattr(stored, key))
        self._require_same("wrappers", experiment.wrappers, stored.wrappers)
        if experiment.env.folder != stored.env.folder and experiment.env.folder:  # the project has moved
            stored = stored.with_values({"env_folder": experiment.env.folder})
        if experiment.config != stored.config:
            # Only the keys that are spelled out count, since defaults may differ between releases.
            given, kept = plan(experiment).settings, plan(stored).settings
            baseline = stored.algorithm in BASELINES
            if experiment.config.get("preset") == AUTO:  # the run keeps what was chosen for it
                if "preset" not in (experiment.document.data.get("config") or {}):
                    del given["preset"]
                for key in _MERGED & experiment.config.keys():
                    given[key] = _only(experiment.config[key], given[key])
                    kept[key] = _only(experiment.config[key], kept.get(key))
            for key in given:
                if key not in kept and baseline:  # an earlier release did not hand it on
                    warn(f"{self.path} holds a run that began without {key}, and goes on without it.")
                elif key not in kept and key == COUNT_KEY:  # actor_critic stores it as trials
                    self._require_same(f"config.{key}", given[key], stored.copies.size)
                elif baseline and key == COUNT_KEY and given[key] == 1 != kept[key]:
                    warn(f"{self.path} holds a run that began with {kept[key]} copies of the env, and keeps them.")
                elif any(key.startswith(spelled) for spelled in experiment.config):
                    self._require_same(f"config.{key}", given[key], kept.get(key))
        return stored.with_values({"stop": experiment.stop}) if experiment.document.data.get("stop") else stored

    def _require_same(self, key: str, given: Any, stored: Any) -> None:
        if given != stored:
            raise CoagentError(
                f"{self.path} holds a run whose {key} is {brief(stored)}, and this one's is {brief(given)}. Only "
                f"'stop' may change on resuming. Give the folder itself as the experiment, or change --out."
            )


def _only(given: Any, kept: Any) -> Any:
    """Returns the entries of `kept` that `given` has too, at any depth."""
    if not (isinstance(given, Mapping) and isinstance(kept, Mapping)):
        return kept
    return {key: _only(given[key], value) for key, value in kept.items() if key in given}


def to_json(data: Mapping[str, Any]) -> str:
    return json.dumps({"format_version": FORMAT_VERSION, **data}, indent=1)


def read_json(file: Path) -> dict[str, Any]:
    try:
        data = json.loads(file.read_bytes())
        found = int(data.pop("format_version"))
    except (ValueError, LookupError, AttributeError, TypeError):
        raise CoagentError(f"{file.name} is cut short or damaged. Copy it again from the run.") from None
    if found > FORMAT_VERSION:
        raise CoagentError(
            f"it has format version {found}, and this release reads up to {FORMAT_VERSION}. Upgrade coagent-rllib."
        )
    return data
