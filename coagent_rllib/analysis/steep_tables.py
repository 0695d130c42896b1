"""Finds tables at which every policy's exact gradient is large, so that few episodes show its scale."""

import numpy as np

from coagent_rllib.analysis.exact import Exact, ExactSolver
from coagent_rllib.analysis.verdict import gradient_norms

Tables = dict[str, np.ndarray]
_CLIMB = 30  # steps from each start
_STARTS = 6
_EDGES = 20_000_000  # of the augmented MDP, over all solves
_LARGEST_LOGIT = 2.5  # past which an output is too rare for its entry to be checked
_NUDGE = 1e-4


def steep_tables(solver: ExactSolver, edges: int, rng: np.random.Generator) -> Tables:
    """Climbs from random tables. The more `edges` the solver's MDP has, the shorter the search."""
    steps = min(_STARTS * _CLIMB, max(1, _EDGES // (2 * edges)))
    climbs = [_climb(solver, min(steps, _CLIMB), rng) for _ in range(max(1, steps // _CLIMB))]
    return max(climbs, key=lambda climb: climb[0])[1]


def _climb(solver: ExactSolver, steps: int, rng: np.random.Generator) -> tuple[tuple[int, float], Tables]:
    """Descends Σ_i 1 / |g_i|², which is about the episodes that a check needs. Returns the best tables on the way.

    The way down is H v, with H the Hessian of J and v_i = g_i / |g_i|⁴, and one more solve gives that product.
    """
    tables = {name: rng.normal(size=shape) for name, shape in solver.shapes.items()}
    best = (-1, 0.0), tables
    for size in np.linspace(0.6, 0.1, steps):
        exact = solver.solve(tables)
        norms = gradient_norms(exact)
        best = max(best, (_merit(exact), tables), key=lambda pair: pair[0])
        if not norms:
            break
        least = min(norms.values())
        pull = {name: exact.gradient[name] / norm * (least / norm) ** 3 for name, norm in norms.items()}
        nudged = solver.solve({name: table + _NUDGE * pull.get(name, 0) for name, table in tables.items()})
        changes = {name: nudged.gradient[name] - exact.gradient[name] for name in tables}
        # A soft sign, so that the rows of rare inputs move too.
        soft = 0.03 * max(np.abs(change).max() for change in changes.values()) + 1e-300
        tables = {
            name: (tables[name] + size * change / (np.abs(change) + soft)).clip(-_LARGEST_LOGIT, _LARGEST_LOGIT)
            for name, change in changes.items()
        }
    return best


def _merit(exact: Exact) -> tuple[int, float]:
    norms = gradient_norms(exact)
    return len(norms), min(norms.values(), default=0.0)
