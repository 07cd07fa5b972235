"""The sentences of the explorer's status line."""

import itertools

from ncsim import campaign
from ncsim.campaign.describing.curves import CurveInfo
from ncsim.catalog.metrics import entry_of, shown
from ncsim.support import notices


def progress(event: campaign.Progress) -> str:
    """Say where a run is, and how much is left. Only a point's end can be foreseen, from its errors so far."""
    tally, budget = event.tally, event.curve.budget
    where = f"{event.curve.info.demapper_label} at {_place(event.curve.info, event.snr_db)}: {tally.frames}"
    curves = f"{_count(event.curves_left, 'curve')} left."
    if budget.sought:
        return f"{where} frames. Searching until the interval is within {budget.sought.within:g} dB; {curves}"
    seconds, later = (1 / event.share - 1) * tally.seconds, sum(snr > event.snr_db for snr in budget.snr_db)
    wait = f", and roughly {notices.duration(seconds)} to go there" if seconds > 2 else ""
    points = _count(0 if event.curve_done else later, "more point")
    return f"{where} of at most {budget.max_frames} frames{wait}. Up to {points} on this curve; {curves}"


def early_ends(experiment: campaign.Experiment, results: campaign.Results) -> list[str]:
    """Say why each finished curve that lacks some of its points has ended."""
    said = []
    for asked, curve, label in zip(experiment.curves, results.curves, results.labels, strict=True):
        wanted = () if asked.budget.sought else asked.budget.snr_db
        reached = [*itertools.takewhile(curve.points.__contains__, wanted)]
        if len(reached) < len(wanted):
            clean = [snr for snr in reached if not curve.points[snr].errors("packet").total]
            last = clean[0] if clean else reached[-1]
            frames = _count(curve.points[last].frames, "frame")
            why = f"it has no errors in {frames}" if clean else "it is under the target error rate"
            said.append(f"{label} ends at {_place(asked.info, last)}, where {why}.")
    return said


def invitation(results: campaign.Results, metric: str) -> str:
    """Say what Run would do for the curves that lack the metric on show."""
    table = results.to_dataframe()
    lacking = len(results.curves) - (table.dropna(subset=metric)["label"].nunique() if metric in table else 0)
    if lacking and entry_of(metric).counted:
        return f"Press Run. The {shown(metric)} is not counted for {_count(lacking, 'kept curve')}."
    return f"Press Run to measure this for {_count(lacking, 'kept curve')} too." if lacking else "Press Run."


def _place(info: CurveInfo, snr_db: float) -> str:
    if info.axis == "ebno":
        return f"an Eb/N0 of {round(snr_db + info.ebno_minus_snr_db, 3) + 0:g} dB"
    return f"an SNR of {snr_db:g} dB"


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"
