"""What all pictures share: colours, labels that stay plain text in any script, and saving."""

import logging
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

from matplotlib import colormaps, font_manager, style
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font

from coagent_rllib.errors import CoagentError
from coagent_rllib.own_files import AUTHOR

INK, GREY, RED = "#263040", "#7a8494", "#c8372d"
_FONT = "DejaVu Sans"  # ships with matplotlib
_STYLE = {
    "text.parse_math": False,
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "legend.frameon": False,
    "text.color": INK,
}


@cache
def colour(index: int) -> tuple[float, float, float]:
    """Picks from ten strong colours, and then from their ten pale twins."""
    return to_rgb(colormaps["tab20"](2 * index % 20 + index // 10 % 2))


def pale(shade: Sequence[float], strength: float) -> tuple[float, ...]:
    return tuple(1 - strength * (1 - channel) for channel in shade)


@contextmanager
def picture(path: Path, width: float, height: float, names: Iterable[str], layout: bool = True) -> Iterator[Figure]:
    """Yields a figure of that many inches, with fonts for `names`, which is saved on leaving."""
    fallbacks = {_family_with(character) for character in set("".join(names))} - {_FONT, ""}
    fonts = logging.getLogger("matplotlib.font_manager")
    level = fonts.level
    fonts.setLevel(logging.ERROR)  # a fallback font may have no bold
    try:
        with style.context(["default", {**_STYLE, "font.family": [_FONT, *sorted(fallbacks)]}]):
            figure = Figure((width, height), layout="constrained" if layout else None)
            yield figure
            try:
                path.parent.mkdir(parents=True, exist_ok=True)
                figure.savefig(path, dpi=100, metadata={"Software": AUTHOR})
            except OSError as error:
                raise CoagentError(f"{path} cannot be written: {error.strerror}. Choose another folder.") from None
    finally:
        fonts.setLevel(level)


def label(text: str, longest: int = 40) -> str:
    """Spells by its code each character that no installed font has, since empty boxes would all look alike."""
    text = "".join(c if c.isprintable() and _family_with(c) else c.encode("unicode_escape").decode() for c in text)
    return text if len(text) <= longest else f"{text[: longest // 2]}…{text[1 - longest // 2 :]}"


def inches(text: str, points: float) -> float:
    """Estimates how wide the text is."""
    ems = sum(
        1 if unicodedata.east_asian_width(c) in "WF" or c in "MWmw@" else 0.74 if c.isupper() else 0.6 for c in text
    )
    return ems * points / 72


def ends(names: Sequence[str], most: int) -> list[str]:
    """Keeps the first and the last of too many names."""
    return list(names) if len(names) <= most else [*names[: most // 2], *names[-(most // 2) :]]


@cache
def _family_with(character: str) -> str:
    if character.isascii():
        return _FONT
    for entry in sorted(font_manager.fontManager.ttflist, key=lambda entry: (entry.name != _FONT, entry.name)):
        regular = entry.style == "normal" and entry.weight in (400, "normal")
        # The Last Resort font answers for every character, with a box.
        if regular and "lastresort" not in entry.name.replace(" ", "").lower():
            with suppress(OSError, RuntimeError):
                font = FT2Font(entry.fname)
                if font.scalable and font.get_char_index(ord(character)):
                    return entry.name
    return ""
