"""The paper's experiments, one file for each figure. docs/reproduction.md explains them."""

from pathlib import Path
from typing import Any

from coagent_rllib.analysis.reproduce import gradient, learning_curve, option_critic, shortcuts, variance
from coagent_rllib.errors import CoagentError
from coagent_rllib.learning.models.threads import limited_threads
from coagent_rllib.parsing import values

FIGURES = {
    "learning-curve": learning_curve.figure,
    "gradient": gradient.figure,
    "option-critic": option_critic.figure,
    "shortcuts": shortcuts.figure,
    "variance": variance.figure,
}


def reproduce(figure: str, out: Path, *, quick: bool = False, seed: int = 0) -> dict[str, Any]:
    """Writes `<figure>.png` and `<figure>.csv` into `out`. Returns the headline figures, `passed` and `files`."""
    figure = values.choice(figure, "figure", FIGURES)
    seed = values.whole(seed, "seed", 0)
    quick = values.flag(quick, "quick")
    out = Path(out)
    try:
        out.mkdir(parents=True, exist_ok=True)  # now, and not after minutes of sampling
    except OSError as error:
        raise CoagentError(f"cannot use {str(out)!r} as a folder: {error.strerror}. Choose another.") from None
    with limited_threads(1):
        result = FIGURES[figure](quick, seed)
    return {"figure": figure, **result.headline, "files": [str(path) for path in result.write(out, figure)]}
