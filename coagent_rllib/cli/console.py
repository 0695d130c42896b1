"""Where output goes: results to stdout, and all else to stderr."""

import json
import math
import os
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, redirect_stdout, suppress
from typing import Any

from rich.console import Console
from rich.table import Table
from rich.text import Text

_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")


def console(stderr: bool = False) -> Console:
    """Makes a console without markup, since names that users chose are text."""
    made = Console(stderr=stderr, markup=False, highlight=False, emoji=False, soft_wrap=True)
    if not made.is_terminal:
        made.width = 200
    return made


def say(message: str) -> None:
    console(stderr=True).print(_CONTROL.sub("?", message))


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> Table:
    made = Table(box=None, pad_edge=False)
    for title in header:
        made.add_column(Text(title), overflow="fold")
    for row in rows:
        made.add_row(*(Text(_CONTROL.sub("?", figure(cell))) for cell in row))
    return made


def figure(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 10_000 else f"{value:.4g}"
    return "-" if value is None else f"{value:,}" if type(value) is int else str(value)


def report(result: Mapping[str, Any], as_json: bool, show: Callable[[Any, Console], None]) -> None:
    show(result, console(stderr=as_json))
    if as_json:
        print(json.dumps(_strict(result), allow_nan=False))


def _strict(value: Any) -> Any:
    """Replaces NaN and infinities, which JSON lacks, with None."""
    if isinstance(value, Mapping):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


@contextmanager
def stdout_diverted() -> Iterator[None]:
    """Sends to stderr what envs and libraries print, from Python or from C."""
    with ExitStack() as stack:
        sys.stdout.flush()
        with suppress(OSError):
            kept = os.dup(1)
            stack.callback(os.close, kept)
            stack.callback(os.dup2, kept, 1)
            os.dup2(2, 1)
        stack.callback(sys.stdout.flush)
        stack.enter_context(redirect_stdout(sys.stderr))
        yield
