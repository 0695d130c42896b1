"""Tunes one arm of a comparison, over those settings of the search that the arm has."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from coagent_rllib.errors import warn
from coagent_rllib.experiment.studies.arms import REPEAT, Arm
from coagent_rllib.experiment.studies.comparison_runs import Job

Candidate = dict[str, Any]  # values by dotted key
Scorer = Callable[[list[Job]], list[float]]


class Tuned(NamedTuple):
    best: Candidate
    chosen: Candidate  # the part of `best` that makes a difference to the arm
    trials: int


class ArmSearch:
    """A candidate that gives the arm the same run as an earlier one keeps its number, and is not trained."""

    def __init__(self, arm: Arm) -> None:
        self._arm, source = arm, arm.source
        self.candidates = source.search.candidates(source.seed) if source.search else [{}]
        self._runs: dict[str, str] = {}
        self._lacked = [key for key in self.candidates[0] if arm.baseline and not self._matters(key)]
        self._tried: list[tuple[float, Candidate]] = []

    def _run_of(self, candidate: Candidate) -> str:
        if repr(candidate) not in self._runs:
            self._runs[repr(candidate)] = repr(self._arm.what_trains(candidate))
        return self._runs[repr(candidate)]

    def _matters(self, key: str) -> bool:
        first = self.candidates[0]
        if len({repr(candidate[key]) for candidate in self.candidates}) == 1:
            return self._run_of(first) != self._run_of({k: v for k, v in first.items() if k != key})
        return any(self._run_of(one) != self._run_of(one | {key: first[key]}) for one in self.candidates)

    def _own_part(self, candidate: Candidate) -> Candidate:
        return {key: value for key, value in candidate.items() if key not in self._lacked}

    def trial_numbers(self) -> list[int]:
        """Lists the trials that `tune` trains. Those of `repeat` depend on what it finds, so only their count holds."""
        parts = [self._own_part(candidate) for candidate in self.candidates]
        distinct = [number for number, part in enumerate(parts) if part not in parts[:number]]
        if self._arm.baseline == REPEAT:
            return list(range(len(self._arm.repeats()) + len(distinct) - 1))
        return distinct if len(distinct) > 1 else []

    def tune(self, fixed: Mapping[str, Any], home: Path, scores: Scorer) -> Tuned:
        """Picks the candidate with the best score. `fixed` holds for every trial."""
        candidates = self.candidates
        if self._arm.baseline == REPEAT:  # first how long to repeat, at the middle candidate, and then the rest
            middle = candidates[len(candidates) // 2]
            steps = self._best_of([middle | {REPEAT: steps} for steps in self._arm.repeats()], fixed, home, scores)
            candidates = [candidate | {REPEAT: steps[REPEAT]} for candidate in candidates]
        elif not self.trial_numbers():
            chosen = self._own_part(candidates[0])
            return Tuned(candidates[0], chosen, int(bool(chosen)))
        known = [candidate for _, candidate in self._tried]
        best = self._best_of([candidate for candidate in candidates if candidate not in known], fixed, home, scores)
        _warn_of_edges(home.name, self._own_part(best), candidates)
        return Tuned(best, self._own_part(best), len({repr(self._own_part(one)) for _, one in self._tried}))

    def _best_of(self, candidates: list[Candidate], fixed: Mapping[str, Any], home: Path, scores: Scorer) -> Candidate:
        found = {repr(self._own_part(candidate)): score for score, candidate in self._tried}
        jobs: dict[str, Job] = {}
        for number, candidate in enumerate(candidates, len(self._tried)):
            if (part := repr(self._own_part(candidate))) not in found and part not in jobs:
                jobs[part] = Job(self._arm.experiment({**candidate, **fixed}), home / f"trial-{number}", True)
        found.update(zip(jobs, scores(list(jobs.values())), strict=True))
        self._tried += [(found[repr(self._own_part(candidate))], candidate) for candidate in candidates]
        return max(self._tried, key=lambda trial: trial[0])[1]


def _warn_of_edges(arm: str, best: Candidate, candidates: list[Candidate]) -> None:
    def size(rate: Any) -> float:
        if isinstance(rate, Mapping):  # by coagent
            return max(map(size, rate.values()), default=0.0)
        return float(rate[0][1] if isinstance(rate, list) else rate)  # a schedule's first

    for key in (key for key in best if key.endswith(".lr") and all(one[key] for one in candidates)):
        sizes = {size(candidate[key]) for candidate in candidates}
        if len(sizes) > 1 and size(best[key]) in (min(sizes), max(sizes)):
            warn(f"the best {key} of {arm}, {size(best[key]):g}, lies at the edge of those tried. Widen the search.")
