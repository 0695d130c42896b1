"""Runs the experiments of `coagent reproduce`, with one file for each figure.

The paper's network has 52 tabular parameters. `left` and `right` each see the state of a 3×3 gridworld and give one
bit, and `act` sees only those bits. Each executes with probability 0.5. They learn by the online actor-critic at the
paper's settings.

The paper leaves these open, so we assume:

- The grid is `coagent_envs/Gridworld-v0`, with a time limit of 200. Training bootstraps at that limit, and the
  gradient's estimates and the exact solver run without it.
- All weights start at zero. A coagent holds a uniform draw until it first executes, and is not made to execute on the
  first step.
- The shared critic is a table of the env's state alone.
- Traces decay on every step, and grow only on executions.
- The gradient is estimated from plain returns, with no baseline.

The figures:

- `learning-curve`: the paper gives only a picture. The reference values are from 10,000 trials of a separate, scalar
  implementation with the same assumptions, so they check our code and not those assumptions.
- `gradient`: each of 20 trials trains for five episodes and freezes. The cosine distance from the exact gradient is a
  mean over coagents and then trials, at nested numbers of episodes. The paper used finite differences of sampled
  returns where we use the exact solver.
- `variance`: the same with a baseline, then hindsight credit, then λ = 0.8, on 10,000 episodes. The critic is fitted on
  1,000 others. Only the last estimator is biased.
- `option-critic`: the closed forms of Bacon, Harb and Precup (2017) against the exact gradient of
  `architectures.option_critic`. The paper's case study has one symbol for the discounted counts of acting under an
  option and of arriving with it still held. They differ, since a termination reads the option of the step before.
- `shortcuts`: not in the paper. Estimators of per-agent learners read the same 400,000 episodes of option-critic with
  two options, at γ = 0.8 and one fixed draw of logits. `stock_ppo` is computed from its formula, at λ = 1 with a critic
  of zero.
"""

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
