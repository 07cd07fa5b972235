"""From tallies to the rows of ``results.csv``."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ncsim import metrics
from ncsim.campaign.describing.curves import CurveInfo
from ncsim.campaign.describing.labels import curve_labels, shared_settings, word  # noqa: F401 (released here)
from ncsim.campaign.reporting import statistics
from ncsim.campaign.reporting.tally import REUSE, WEIGHTED, Tally
from ncsim.catalog.values import spell

COLUMNS = (
    *("demapper", "label", "snr_db", "ebno_db", "frames"),
    *("bits", "bit_errors", "ber", "ber_low", "ber_high"),
    *("packets", "packet_errors", "bler", "bler_low", "bler_high"),
    *("symbols", "symbol_errors", "ser", "ser_low", "ser_high"),
)
ERROR_RATES, RATES = ("ber", "bler", "ser"), ("gmi", "bit_gmi", "rate")
#: The two columns that can be the axis in dB, and their names.
DECIBELS = {"snr_db": "SNR", "ebno_db": "Eb/N0"}


def rows(
    info: CurveInfo, label: str, points: dict[float, Tally], user: int | None = None
) -> Iterator[dict[str, Any]]:
    """Give one row for each point of a curve, or of one user's part in it, by rising SNR."""
    packet_bits = info.packet_bits if user is None else info.packet_bits[user : user + 1]
    users, bits = len(packet_bits), sum(packet_bits)
    scenario = {
        key: spell(value) if isinstance(value, list) else value for key, value in info.settings.items()
    }
    bit_errors = []
    for snr_db, tally in sorted(points.items()):
        bit_errors.append(tally["bit_errors"])
        row = {
            "demapper": info.demapper,
            "label": label,
            "snr_db": snr_db,
            "ebno_db": round(snr_db + info.ebno_minus_snr_db, 5),
        }
        # Where blocks fade independently, an unseen burst before the decoder is one more block that is all wrong.
        block = 1 / info.num_blocks if info.independent_blocks else 1.0
        if REUSE in tally.moments:
            burst = statistics.decoded_burst([tally.errors("bit")], bits, users)
        elif not info.independent_blocks:  # A whole frame may fade away, at any SNR.
            burst = statistics.WORST_BURST
        else:
            burst = (
                statistics.decoded_burst(bit_errors, bits, users) if info.scenario["code"] != "none" else 0
            )
        row |= _errors(tally, "bit", "ber", bits, burst, block)
        row |= _errors(tally, "packet", "bler", users, 1.0, block)
        row |= _errors(tally, "symbol", "ser", users * info.num_blocks, 0, block)
        row |= _rates(info, tally, block)
        failed = int(tally.errors("packet").nonzero)
        few = 0 < failed < statistics.FEW_FRAMES
        sample = "group" if REUSE in tally.moments else "frame"
        yield row | {
            "frames": tally.frames,
            **({} if user is None else {"user": user}),
            "frame_errors": failed,
            "note": f"only {failed} erroneous {sample}{'s' * (failed > 1)}" if few else "",
            "seconds": round(tally.seconds, 4),
            **scenario,
            **({} if info.reuse == 1 else {"reuse": tally.decoded_frames / tally.frames}),
            "curve": info.key,
            **_goodput(info, tally, row, packet_bits),
        }


def _goodput(
    info: CurveInfo, tally: Tally, row: dict[str, Any], packet_bits: tuple[int, ...]
) -> dict[str, float]:
    """Return the bits a channel use in packets without errors. For unequal packets, the users' intervals add up."""
    total, lost = sum(info.packet_bits), [(row, sum(packet_bits))]
    if not total:
        return {}
    if len(set(packet_bits)) > 1:
        users = [tally.of_user(user) for user in range(len(packet_bits))]
        if not all(own.moments for own in users):
            return {}
        lost = [
            (_errors(own, "packet", "bler", 1, 1.0, 1.0), bits)
            for own, bits in zip(users, packet_bits, strict=True)
        ]
    return {
        f"goodput{end}": info.code_rate * sum((1 - own[f"bler{other}"]) * bits for own, bits in lost) / total
        for end, other in (("", ""), ("_low", "_high"), ("_high", "_low"))
    }


def _errors(tally: Tally, unit: str, rate: str, size: int, burst: float, block: float) -> dict[str, Any]:
    """Return the columns of one error rate. A ``burst`` of 0 stands for the largest seen, and one ``block`` more."""
    reused = unit != "symbol" and REUSE in tally.moments
    errors, trials = tally.errors(unit), size * (tally.decoded_frames if reused else tally.frames)
    counts = {f"{unit}s": trials, f"{unit}_errors": int(errors.total)}
    if not size:
        return counts
    burst = burst or errors.largest / size + block
    if reused:
        weighted = tally[f"{WEIGHTED}{unit}_errors"].total
        low, high = statistics.reuse_interval(errors, weighted, tally[REUSE], size, burst)
    else:
        low, high = statistics.error_interval(errors, tally.frames, size, burst)
    return counts | {rate: errors.total / trials, f"{rate}_low": low, f"{rate}_high": high}


def _rates(info: CurveInfo, tally: Tally, block: float) -> dict[str, float]:
    row = {}

    def add(column: str, name: str, index: int, top: float, value: float | None = None) -> None:
        total, squares = (np.atleast_1d(sums)[index] for sums in (tally[name].total, tally[name].squares))
        mean = total / tally.frames if value is None else value
        margin = statistics.mean_margin(total, squares, tally.frames, top * block)
        for suffix, end in (("", mean), ("_low", mean - margin), ("_high", mean + margin)):
            row[column + suffix] = float(np.clip(end, 0, top))

    for name in ("gmi", "bit_gmi"):
        if name in tally.moments:
            rate, s = metrics.best_rate(np.array(tally[name].total) / tally.frames)
            add(name, name, int(np.argmax(tally[name].total)), info.max_rate, rate)
            row[f"{name}_s"] = s
    if "rate" in tally.moments:
        add("rate", "rate", 0, info.max_rate)
    if "tv" in tally.moments:
        add("tv", "tv", -1, 1.0)
        for index in range(len(tally["tv"].total)):
            add(f"tv_{index + 1}", "tv", index, 1.0)
    return row | ({"code_rate": info.code_rate} if "bit_gmi" in row else {})
