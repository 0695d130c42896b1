"""When a call to the turns sampler begins another episode, and when it is over."""

import math


class Quota:
    """A fragment ends when its steps have passed. With `whole`, episodes begin while both amounts last, and all end.

    RLlib keeps the first episodes to finish, which favours short ones. These are the first to begin.
    """

    def __init__(self, *, whole: bool, episodes: float = math.inf, steps: float = math.inf) -> None:
        self.whole, self._episodes, self._steps = whole, episodes, steps
        self._open: dict[str, int] = {}  # by unfinished episode, its steps in this call

    def admits(self) -> bool:
        return not self.whole or (self._episodes > 0 and self._steps > 0)

    def begin(self, episode_id: str) -> None:
        self._episodes -= 1
        self._open[episode_id] = 0

    def spend(self, episode_id: str, steps: int, done: bool) -> None:
        self._steps -= steps
        self._open[episode_id] = self._open.get(episode_id, 0) + steps
        if done:
            del self._open[episode_id]

    def refund(self) -> None:
        """Gives back what the unfinished episodes took. They are lost, so others must take their place."""
        self._episodes += len(self._open)
        self._steps += sum(self._open.values())
        self._open.clear()

    def __gt__(self, counted: int) -> bool:
        """Answers `counted < num_timesteps` in RLlib's loop, which forgets its own count at each restart."""
        return bool(self._open) if self.whole else self._steps > 0
