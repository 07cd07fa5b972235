"""Links whose error rates are known in closed form, for judging a search. Their frames take almost no time."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special

from ncsim import campaign
from ncsim.campaign.running.schedule import Outcome

USERS, PACKET_BITS = 3, 1008
#: With 4 bits a symbol, the turbo code's frame has 759 blocks of 6 channel uses.
MOST_GOODPUT = USERS * PACKET_BITS / 759 / 6


class Form(NamedTuple):
    """A packet error rate over the SNR. A frame's packets fail ``together``, or each by itself."""

    rate: Callable[[float], float]
    together: bool = False

    def shifted(self, decibels: float) -> "Form":
        return self._replace(rate=lambda snr_db: self.rate(snr_db - decibels))

    def crossing(self, metric: str, level: float) -> float:
        """Return the true SNR. A failed packet has a tenth of its bits wrong, on average."""
        rate = {"bler": level, "ber": 10 * level, "goodput": 1 - level / MOST_GOODPUT}[metric]
        return float(optimize.brentq(lambda snr_db: self.rate(snr_db) - rate, -60, 100))

    def __call__(self, job: Any, unit: Any) -> Outcome:
        key = [job.info.scenario["seed"], round(unit.snr_db * 1e6) + 2**31]
        generator = np.random.Generator(np.random.Philox(key=key, counter=unit.first_frame))
        draws = generator.random((unit.frames, 4))
        fates = draws[:, [0] * USERS] if self.together else draws[:, :USERS]
        packets = (fates < self.rate(unit.snr_db)).sum(axis=1)
        bits = np.round(packets * PACKET_BITS * (0.02 + 0.16 * draws[:, 3]))
        samples = {"packet_errors": packets, "bit_errors": bits, "symbol_errors": packets}
        return Outcome(unit, samples, 1e-9)


def waterfall(spread_db: float, floor: float = 0) -> Form:
    """Return the normal approximation of a code's curve, which halves at 0 dB."""
    return Form(lambda snr_db: floor + (1 - floor) * special.ndtr(-snr_db / spread_db))


def outage(diversity: int) -> Form:
    """Return the chance that the sum of so many Rayleigh branches fades under the noise."""
    return Form(lambda snr_db: special.gammainc(diversity, diversity * 10 ** (-snr_db / 10)), together=True)


def placed(form: Form, seed: int) -> Form:
    """Return the curve at a place of the seed's own, within 5 dB."""
    return form.shifted(10 * math.modf(seed * 0.618034)[0] - 5)


def searched(form: Form, metric: str, level: float, within: float, seed: int) -> tuple[Any, int, float]:
    """Return a search's crossing, its frames, and the truth."""
    form = placed(form, seed)
    asked = campaign.Experiment(
        bits=4, demapper="ep", find={metric: level}, within=within, seed=seed, max_frames=10**7
    )
    results = campaign.run(asked, simulate=form)
    frames = sum(tally.frames for tally in results.curves[0].points.values())
    return results.crossings(level, metric).iloc[0], frames, form.crossing(metric, level)
