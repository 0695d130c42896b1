"""Imports the modules that an env's id and its wrappers name, with errors that say what to do."""

import importlib
import importlib.util
import os
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from types import ModuleType

from coagent_rllib.errors import CoagentError, EnvImportError, brief, warn
from coagent_rllib.simulators.call_monitor import CallMonitor

_EXTRAS = {"mpe2": "mpe", "pygame": "video", "onnx": "onnx", "onnxscript": "onnx", "onnxruntime": "onnx"}
_EXTRAS |= {"shimmy": "teams", "pyspiel": "teams", "mujoco": "mujoco", "imageio": "mujoco"}
_EXTRAS |= dict.fromkeys(("sumo_rl", "libsumo"), "sumo")
# Only these are advised: an unknown module's name may belong to anybody on PyPI.
_PACKAGES = {
    **{name: name for name in ("ale_py", "minigrid", "highway_env", "gymnasium_robotics", "pymunk")},
    **{name: name for name in ("magent2", "rlcard", "chess")},
    "Box2D": '"gymnasium[box2d]"',
    "cv2": "opencv-python",
}


def missing(error: ImportError) -> CoagentError:
    """Says how to get what an import lacked."""
    fix = _how_to_install(error) or (
        "Check the spelling. A module of your own belongs beside the experiment file, in the current folder or on "
        "PYTHONPATH. Any other needs its package installed."
    )
    return CoagentError(f"{error}. {fix}", ("env",))


def failed_import(error: ImportError, name: str) -> CoagentError:
    """Reports an import that failed inside an env's code. That is the env's failure, and no matter of spelling."""
    inner = error.__cause__ if isinstance(error.__cause__, ImportError) else error
    text = str(error) if inner is error else f"{error} ({inner})"
    return EnvImportError(
        f"{name} failed in an import: {type(error).__name__}: {text.rstrip('.')}. {_how_to_install(inner)}".strip(),
        ("env",),
    )


def _how_to_install(error: ImportError) -> str:
    package = (error.name or "").partition(".")[0] if isinstance(error, ModuleNotFoundError) else ""
    if package in _EXTRAS:
        return (
            f"Install it: pip install '.[{_EXTRAS[package]}]' in the coagent-rllib checkout, or pip install {package}"
        )
    return f"Install it: pip install {_PACKAGES[package]}" if package in _PACKAGES else ""


def folder_of(modules: Iterable[str], places: Sequence[Path]) -> str | None:
    """Returns the first of `places` that holds all those of the modules that any of them holds."""
    own = [name for name in dict.fromkeys(modules) if any(file_of(name, place) for place in places)]
    if not own:
        return None
    for place in places:
        if all(file_of(name, place) for name in own):
            return os.path.realpath(place) if os.pardir in place.parts else os.path.abspath(place)
    raise CoagentError(f"the modules {brief(own)} lie in different folders. Put them into one.")


def load(name: str, folder: str | None) -> ModuleType:
    """Imports a module, which may lie in `folder`. ModuleNotFoundError means that it is itself not there."""
    if not all(name.split(".")) or {"/", "\\"} & set(name) or (name.endswith(".py") and not exists(name)):
        raise ValueError(f"{brief(name)} is not a module's name. Write myenv for myenv.py, and envs.my for envs/my.py.")
    if folder and folder not in sys.path:
        sys.path.append(folder)  # last, so that a stray file there cannot replace a library
        importlib.invalidate_caches()
    module = CallMonitor(f"the module {name!r}").call("its import", _imported, name)
    if isinstance(module, ModuleNotFoundError) and f"{name}.".startswith(f"{module.name}."):
        raise module
    if isinstance(module, ImportError):
        raise failed_import(module, f"the module {name!r}") from module
    own = folder and file_of(name, Path(folder))
    found = getattr(module, "__file__", None)
    if own and os.path.realpath(own) != os.path.realpath(found or ""):
        warn(f"{own} is not used, since Python finds {found or name} first. Rename yours, if you meant it.")
    return module


def _imported(name: str) -> ModuleType | ImportError:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        return error


def exists(name: str) -> bool:
    try:
        return importlib.util.find_spec(name) is not None
    except (ImportError, ValueError):
        return False


def file_of(module: str, folder: Path) -> str | None:
    stem = os.path.join(folder, *module.split("."))
    return next(filter(os.path.isfile, (os.path.join(stem, "__init__.py"), f"{stem}.py")), None)
