"""Imports the modules that an env's id and its wrappers name, with errors that say what to do."""

import importlib
import importlib.util
import os
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from types import ModuleType

from coagent_rllib.errors import CoagentError, brief, warn

_EXTRAS = {"mpe2": "mpe", "pygame": "video", "onnx": "onnx", "onnxscript": "onnx", "onnxruntime": "onnx"}
_EXTRAS |= {"shimmy": "teams", "pyspiel": "teams", "mujoco": "mujoco", "imageio": "mujoco"}
# Only these are advised: an unknown module's name may belong to anybody on PyPI.
_PACKAGES = {
    **{name: name for name in ("ale_py", "minigrid", "highway_env", "gymnasium_robotics", "pymunk")},
    **{name: name for name in ("magent2", "rlcard", "chess")},
    "Box2D": '"gymnasium[box2d]"',
    "cv2": "opencv-python",
}


def missing(error: ImportError) -> CoagentError:
    """Says how to get what an import lacked."""
    package = (error.name or "").partition(".")[0]
    if package in _EXTRAS:
        fix = f"Install it: pip install '.[{_EXTRAS[package]}]' in the coagent-rllib checkout, or pip install {package}"
    elif package in _PACKAGES:
        fix = f"Install it: pip install {_PACKAGES[package]}"
    else:
        fix = (
            "Check the spelling. A module of your own belongs beside the experiment file, in the current folder or on "
            "PYTHONPATH. Any other needs its package installed."
        )
    return CoagentError(f"{error}. {fix}", ("env",))


def folder_of(modules: Iterable[str], places: Sequence[Path]) -> str | None:
    """Returns the first of `places` that holds all those of the modules that any of them holds."""
    own = [name for name in dict.fromkeys(modules) if any(_file(name, place) for place in places)]
    if not own:
        return None
    for place in places:
        if all(_file(name, place) for name in own):
            return os.path.abspath(place)
    raise CoagentError(f"the modules {brief(own)} lie in different folders. Put them into one.")


def load(name: str, folder: str | None) -> ModuleType:
    """Imports a module, which may lie in `folder`."""
    if not all(name.split(".")) or {"/", "\\"} & set(name) or (name.endswith(".py") and not exists(name)):
        raise ValueError(f"{brief(name)} is not a module's name. Write myenv for myenv.py, and envs.my for envs/my.py.")
    if folder and folder not in sys.path:
        sys.path.append(folder)  # last, so that a stray file there cannot replace a library
        importlib.invalidate_caches()
    module = importlib.import_module(name)
    own, found = folder and _file(name, Path(folder)), getattr(module, "__file__", None)
    if own and os.path.realpath(own) != os.path.realpath(found or ""):
        warn(f"{own} is not used, since Python finds {found or name} first. Rename yours, if you meant it.")
    return module


def exists(name: str) -> bool:
    try:
        return importlib.util.find_spec(name) is not None
    except (ImportError, ValueError):
        return False


def _file(module: str, folder: Path) -> str | None:
    stem = os.path.join(folder, *module.split("."))
    return next(filter(os.path.isfile, (os.path.join(stem, "__init__.py"), f"{stem}.py")), None)
