"""The entry point. It turns every failure into a message and an exit code."""

import gc
import os
import re
import sys
import warnings
from collections.abc import Callable, Sequence

from coagent_rllib.cli import commands, policy_commands  # noqa: F401  (they add themselves to the app)
from coagent_rllib.cli.console import say
from coagent_rllib.cli.options import app
from coagent_rllib.errors import CoagentError, CoagentWarning, FunctionError, NonFiniteError, env_failure

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130
TRACEBACK = "COAGENT_TRACEBACK"
_FRAME = re.compile(r'^  File ".*\n(?:    .*\n)*', re.MULTILINE)


def run() -> int:
    """Runs `main` in a process of its own, where most objects come from imports and live to the end."""
    gc.set_threshold(100_000)  # looking for garbage among them takes a quarter of the start
    try:
        return main()
    finally:
        gc.freeze()  # and a second at the exit


def main(arguments: Sequence[str] | None = None) -> int:
    os.environ.setdefault("RAY_ENABLE_AUTO_CONNECT", "0")  # a Ray that starts by itself would reach beyond this machine
    os.environ.setdefault("PYGAME_HIDE_SUPPORT_PROMPT", "1")
    if sys.platform == "linux" and not {"DISPLAY", "WAYLAND_DISPLAY"} & os.environ.keys():
        for driver in ("SDL_VIDEODRIVER", "SDL_AUDIODRIVER"):  # else pygame prints errors while it makes a video
            os.environ.setdefault(driver, "dummy")
    for stream in (sys.stdout, sys.stderr):  # a name need not fit the terminal's encoding
        getattr(stream, "reconfigure", lambda errors: None)(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            if not sys.warnoptions:
                warnings.showwarning = _own_warnings()  # Ray resets the filters as it loads
            app(_spelled_out(sys.argv[1:] if arguments is None else arguments), prog_name="coagent")
    except SystemExit as end:
        if end.code == INTERRUPTED and isinstance(end.__context__ and end.__context__.__context__, KeyboardInterrupt):
            say("Interrupted. What had been saved is kept.")
        return end.code if isinstance(end.code, int) else FAILED
    except Exception as error:
        if os.environ.get(TRACEBACK):
            raise
        failure = str(error) if isinstance(error, FunctionError) else env_failure(error)
        if failure is None and isinstance(error, CoagentError | OSError):
            say(f"error: {error}")
            return FAILED if isinstance(error, NonFiniteError) else BAD_INPUT
        say(f"error: {_described(error, failure)}\nSet {TRACEBACK}=1 to see where it arose.")
        return FAILED
    return 0


def _described(error: Exception, failure: str | None) -> str:
    """Gives an error's whole message, or that of the env's `failure` behind it."""
    if failure is None:
        last = _FRAME.split(str(error))[-1].strip()  # Ray puts a remote traceback into the message
        return f"{type(error).__name__}: {last}"
    ours = str(error) if type(error) is CoagentError else ""
    if failure in ours:  # with the place in the file before it, or advice behind it
        return ours
    adds = ours and not any(part and part in ours for part in failure.split(": ", 2)[2:])
    return f"{failure}\n{ours}" if adds else failure


def _own_warnings() -> Callable[..., None]:
    """Returns a `warnings.showwarning` that prints each of our warnings once, and hides those of other libraries."""
    shown: set[str] = set()

    def show(message: Warning | str, category: type[Warning], *_: object, **__: object) -> None:
        if issubclass(category, CoagentWarning) and str(message) not in shown:
            shown.add(str(message))
            say(f"warning: {message}")

    return show


def _spelled_out(arguments: Sequence[str]) -> list[str]:
    """Gives each flag one value, as the parser wants. --baselines takes several, and --video may take none."""
    result: list[str] = []
    listing = False
    for argument, following in zip(arguments, [*arguments[1:], ""], strict=False):
        if argument.startswith("-"):
            listing = argument == "--baselines"
        elif listing and result[-1] != "--baselines":
            result.append("--baselines")
        result.append("--video=" if argument == "--video" and not following.lower().endswith(".gif") else argument)
    return result
