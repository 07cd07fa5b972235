"""The search: a short trial from each start, then a long descent from the best trial."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ncsim.constellations.constellation import Constellation
from ncsim.constellations.subspaces import signal_spaces
from ncsim.designing.constraints import Constraints
from ncsim.designing.objectives import Objective, Score

Progress = Callable[[int, int, float], object]
"""Called with the steps done, the steps in all, and the best objective so far."""

_RATE, _MOMENTUM, _MEMORY = 0.02, 0.9, 0.99
_TRIAL_SHARE, _CHECKPOINTS = 0.2, 4


class Candidate(NamedTuple):
    """A constellation that has been scored, the start that it came from, and the steps between the two."""

    constellation: Constellation
    score: Score
    start: str
    steps: int


class Search:
    """Trains, and keeps every candidate that it has scored. The starts come first among them."""

    def __init__(
        self, objective: Objective, constraints: Constraints, steps: int, progress: Progress
    ) -> None:
        self._objective, self._constraints, self._steps, self._progress = (
            objective,
            constraints,
            steps,
            progress,
        )
        self._rng, self._done = objective.training_draws(), 0
        self._unscored: tuple[list[np.ndarray], str, int] | None = None
        self.candidates: list[Candidate] = []

    def best(self, among: list[Candidate] | None = None) -> Candidate:
        """Return the first candidate with the best score."""
        return max(among or self.candidates, key=lambda each: self._objective.sign * each.score.value)

    def run(self, starts: dict[str, Constellation]) -> bool:
        """Search, and return whether it came to its end. After Ctrl-C, it scores the points in hand."""
        try:
            firsts = [self._score(start.users, name, 0) for name, start in starts.items()]
            if len(firsts) > 1:
                steps = int(_TRIAL_SHARE * self._steps / len(firsts))
                firsts = [self._train(first, steps, 1) for first in firsts]
            self._train(self.best(firsts), self._steps - self._done, _CHECKPOINTS)
        except KeyboardInterrupt:
            if len(self.candidates) < len(starts):
                raise
            with contextlib.suppress(KeyboardInterrupt):
                if self._unscored:
                    self._score(*self._unscored)
            return False
        return True

    def _train(self, first: Candidate, steps: int, checkpoints: int) -> Candidate:
        """Return the best of ``first`` and of what is scored on the way from it."""
        found, due = [first], {math.ceil(steps * (count + 1) / checkpoints) for count in range(checkpoints)}
        for step, users in enumerate(self._ascend(first.constellation, steps), 1):
            self._unscored, self._done = (users, first.start, first.steps + step), self._done + 1
            if step in due:
                found.append(self._score(*self._unscored))
            self._progress(self._done, self._steps, self.best().score.value)
        return self.best(found)

    def _score(self, users: list[np.ndarray], start: str, steps: int) -> Candidate:
        constellation = Constellation(users)  # type: ignore[arg-type]
        self.candidates.append(Candidate(constellation, self._objective.score(constellation), start, steps))
        self._unscored = None
        return self.candidates[-1]

    def _ascend(self, start: Constellation, steps: int) -> Iterator[list[np.ndarray]]:
        """Give the points after each step of Adam, with one scale a user, so that its steps can be projected.

        Each user keeps to as many dimensions as a precoded one has, or as it starts with; the subspace itself moves.
        """
        least = start.coherence_time - start.num_users + 1
        dims = [max(dim, least) for dim in signal_spaces(start)[1]]
        users, means, squares = start.users, [0j * user for user in start.users], np.zeros(start.num_users)
        for step in range(1, steps + 1):
            rate = _RATE * math.cos(math.pi / 2 * (step - 1) / steps) ** 2
            rate *= math.sqrt(1 - _MEMORY**step) / (1 - _MOMENTUM**step)
            gradients, users = self._objective.gradient(users, self._rng), list(users)
            for k, gradient in enumerate(gradients):
                slope = self._constraints.along(users[k], gradient)
                means[k] += (1 - _MOMENTUM) * (slope - means[k])
                squares[k] += (1 - _MEMORY) * (np.mean(np.abs(slope) ** 2) - squares[k])
                if squares[k] > 0:
                    moved = users[k] + rate * means[k] / math.sqrt(squares[k])
                    users[k] = self._constraints.nearest(moved, dims[k])
            yield users
