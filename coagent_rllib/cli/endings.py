"""How a command that runs for long ends, when it does not end by itself."""

import atexit
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import typer

from coagent_rllib.cli.console import say, stdout_diverted
from coagent_rllib.errors import WriteError
from coagent_rllib.experiment.runs.interrupts import INTERRUPTS, Interrupts

EXIT_CODES = {"SIGHUP": 129, "SIGINT": 130, "SIGQUIT": 131, "SIGTERM": 143}


@contextmanager
def long_command(signals: Sequence[str] = INTERRUPTS) -> Iterator[Interrupts]:
    """Handles what may end such a command: signals, and a full disk."""
    interrupts = Interrupts(signals)
    try:
        with stdout_diverted(), interrupts.installed():
            yield interrupts
    except WriteError as error:
        say(f"error: {error}")
        raise typer.Exit(1) from None
    except (KeyboardInterrupt, Exception) as error:
        if interrupts.first is None or (interrupts.first == "SIGINT" and isinstance(error, KeyboardInterrupt)):
            raise
        say(f"Interrupted by {interrupts.first}. What had been saved is kept.")
    else:
        return
    finally:
        if interrupts.first and (local := sys.modules.get("coagent_rllib.rllib.local")):  # else there is no Ray
            atexit.register(local.exit_if_ray_died, EXIT_CODES[interrupts.first])
    raise typer.Exit(EXIT_CODES[interrupts.first])
