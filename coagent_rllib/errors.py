"""The errors and warnings that this library raises on purpose."""

import difflib
import reprlib
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class _Brief(reprlib.Repr):
    def repr_int(self, x: int, level: int) -> str:
        # Python refuses to print an int of more than 4,300 digits.
        return super().repr_int(x, level) if x.bit_length() < 1000 else "a huge number"


_CULPRIT = "coagent_culprit"  # an attribute, which travels with the error between processes
_LISTENERS: list[dict[str, None]] = []
_BRIEF = _Brief()
_BRIEF.maxlevel, _BRIEF.maxstring, _BRIEF.maxother = 2, 70, 100


class CoagentError(ValueError):
    """Reports bad input. `path` holds the keys that lead to it, so that a file reader can give the line."""

    def __init__(self, message: str, path: tuple[str, ...] = ()) -> None:
        super().__init__(message)
        self.path = path


class NonFiniteError(CoagentError):
    """A NaN or an infinity appeared in an observation, a reward or a loss."""


class FunctionError(CoagentError):
    """A coagent's function raised an error, or returned what its output does not allow."""


class WriteError(OSError):
    """A file could not be written. Its message is complete."""


class EnvError(RuntimeError):
    """The env failed without an error of its own to show: it exited, died, or gave what its spaces do not allow."""


class EnvImportError(CoagentError):
    """An import failed inside the env's own code."""


def blame(error: BaseException, culprit: str) -> None:
    """Marks an error as the env's, as in "env 'Own-v0' failed in step()". It keeps its type, and the first mark."""
    vars(error).setdefault(_CULPRIT, culprit)


def env_failure(error: BaseException | None) -> str | None:
    """Describes the env's failure that led to an error, or returns None if none did."""
    found = None
    seen = set()
    while error is not None and id(error) not in seen:
        seen.add(id(error))
        if isinstance(cause := getattr(error, "cause", None), BaseException):  # Ray's wrapper of a remote error
            error = cause
            continue
        if isinstance(error, EnvError | EnvImportError):
            found = str(error)
        elif culprit := vars(error).get(_CULPRIT):
            found = f"{culprit}: {type(error).__name__}: {error}".strip().removesuffix(":")
        error = error.__cause__ or error.__context__
    return found


class CoagentWarning(UserWarning):
    """The work goes on, but perhaps not as the user meant. The command line prints these, and no others."""


def warn(message: str) -> None:
    for said in _LISTENERS:
        said[message] = None
    warnings.warn(message, CoagentWarning, stacklevel=3)


@contextmanager
def recorded_warnings() -> Iterator[dict[str, None]]:
    """Yields a dict whose keys are the messages of `warn` inside the block, in order. They are still shown."""
    _LISTENERS.append({})
    try:
        yield _LISTENERS[-1]
    finally:
        _LISTENERS.pop()


@contextmanager
def located(*keys: str, label: str | None = None) -> Iterator[None]:
    """Puts `keys` before the path of any error raised inside, and `label` before its message."""
    try:
        yield
    except CoagentError as error:
        raise type(error)(f"{label}: {error}" if label else str(error), (*keys, *error.path)) from None


def brief(value: object) -> str:
    """Returns a repr that stays short, however large the value."""
    return _BRIEF.repr(value)


def label_of(key: object) -> str:
    """Gives any key as text."""
    return key if isinstance(key, str) else brief(key)


def suggest(word: object, choices: Iterable[object]) -> str:
    """Returns a sentence that offers the nearest spelling, or else lists the choices."""
    known = [str(choice) for choice in choices]
    folded = {choice.casefold(): choice for choice in known}
    near = difflib.get_close_matches(label_of(word)[:200].casefold(), folded, n=1)
    if near:
        return f"Did you mean {folded[near[0]]!r}?"
    return f"Choose from: {', '.join(known[:20])}{', ...' if len(known) > 20 else ''}."
