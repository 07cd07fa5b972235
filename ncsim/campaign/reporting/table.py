"""From tallies to the rows of ``results.csv``."""

from collections.abc import Iterator
from typing import Any

from ncsim.campaign.describing.curves import CurveInfo
from ncsim.campaign.describing.labels import curve_labels, shared_settings, word  # noqa: F401 (released here)
from ncsim.campaign.reporting import statistics
from ncsim.campaign.reporting.estimates import Estimates
from ncsim.campaign.reporting.tally import REUSE, Tally
from ncsim.catalog.metrics import METRICS
from ncsim.catalog.values import spell

ERROR_RATES = tuple(column for column, each in METRICS.items() if each.unit)
_OF_ERRORS = ("{unit}s", "{unit}_errors", "{rate}", "{rate}_low", "{rate}_high")
COLUMNS = (
    *("demapper", "label", "snr_db", "ebno_db", "frames"),
    *(name.format(rate=rate, unit=METRICS[rate].unit) for rate in ERROR_RATES for name in _OF_ERRORS),
)
#: The two columns that can be the axis in dB, and their names.
DECIBELS = {"snr_db": "SNR", "ebno_db": "Eb/N0"}


def rows(
    info: CurveInfo, label: str, points: dict[float, Tally], user: int | None = None
) -> Iterator[dict[str, Any]]:
    """Give one row for each point of a curve, or of one user's part in it, by rising SNR."""
    packet_bits = info.packet_bits if user is None else info.packet_bits[user : user + 1]
    scenario = {
        key: spell(value) if isinstance(value, list) else value for key, value in info.settings.items()
    }
    tallies = []
    for snr_db, tally in sorted(points.items()):
        tallies.append(tally)
        estimates = Estimates(info, tallies, packet_bits)
        row = {
            "demapper": info.demapper,
            "label": label,
            "snr_db": snr_db,
            "ebno_db": round(snr_db + info.ebno_minus_snr_db, 5),
        }
        for column in (*METRICS, *info.own_metrics):
            row |= {} if column == "goodput" else estimates.of(column)  # It ends the row.
        failed = int(tally.errors("packet").nonzero)
        few = 0 < failed < statistics.FEW_FRAMES
        sample = "group" if REUSE in tally.moments else "frame"
        yield row | {
            **({"code_rate": info.code_rate} if "bit_gmi" in row else {}),
            "frames": tally.frames,
            **({} if user is None else {"user": user}),
            "frame_errors": failed,
            "note": f"only {failed} erroneous {sample}{'s' * (failed > 1)}" if few else "",
            "seconds": round(tally.seconds, 4),
            **scenario,
            **({} if info.reuse == 1 else {"reuse": tally.decoded_frames / tally.frames}),
            "curve": info.key,
            **estimates.of("goodput"),
        }
