"""A finished design: a constellation that knows how it compares with its starts."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ncsim.constellations.constellation import Constellation
from ncsim.constellations.distances import min_chordal_distance
from ncsim.constellations.geometry import chordal, directions
from ncsim.designing.search import Candidate


class Design(Constellation):
    """The constellation that ``ncsim.design`` returns.

    Attributes:
        objective: its name.
        value, margin, by_user: the objective on the held-out draws, half its 95% interval, and each user's own.
        start, steps: the start that it came from, and the steps from there; none if nothing beat that start.
        complete: whether the search came to its end.
        table: a row for each start and one for the design: the objective and its ``margin``, the ``peak`` power of
            a channel use over the mean, the points' energies, and the least chordal distance ``within`` a user
            and ``between`` two.
    """

    def __init__(self, objective: str, best: Candidate, starts: Sequence[Candidate], complete: bool) -> None:
        super().__init__(best.constellation.users)  # type: ignore[arg-type]
        self.objective, self.start, self.steps, self.complete = objective, best.start, best.steps, complete
        self.value, self.margin, self.by_user = best.score
        rows = [_row(objective, each) for each in (*starts, best)]
        self.table = pd.DataFrame(rows, index=[*(each.start for each in starts), "design"])

    def _repr_html_(self) -> str:
        return super()._repr_html_() + self.table.to_html(float_format="{:.4g}".format)


def _row(objective: str, candidate: Candidate) -> dict[str, Any]:
    constellation = candidate.constellation
    power = np.abs(np.concatenate(constellation.users)) ** 2
    pairs = itertools.combinations(map(directions, constellation.users), 2)
    return {
        objective: candidate.score.value,
        "margin": candidate.score.margin,
        "peak": power.max() / power.mean(),
        "min_energy": power.sum(axis=1).min(),
        "max_energy": power.sum(axis=1).max(),
        "within": min_chordal_distance(constellation),
        "between": float(chordal(max((np.abs(a @ b.conj().T).max() for a, b in pairs), default=np.nan))),
    }
