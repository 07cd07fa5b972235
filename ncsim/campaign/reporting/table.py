"""From tallies to the rows of ``results.csv``."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ncsim import metrics
from ncsim.campaign.describing.curves import CurveInfo
from ncsim.campaign.reporting import statistics
from ncsim.campaign.reporting.tally import REUSE, WEIGHTED, Tally
from ncsim.catalog.codes import FLAGS
from ncsim.catalog.values import spell

COLUMNS = (
    *("demapper", "label", "snr_db", "ebno_db", "frames"),
    *("bits", "bit_errors", "ber", "ber_low", "ber_high"),
    *("packets", "packet_errors", "bler", "bler_low", "bler_high"),
    *("symbols", "symbol_errors", "ser", "ser_low", "ser_high"),
)
RATES = ("gmi", "bit_gmi", "rate")
_SYMBOLS = {"users": "K", "coherence_time": "T", "antennas": "N", "user_bits": "B"}
_FOLLOWS = {"decoder_iter": "code", "draws": "fading"}
_SELF_EVIDENT = ("constellation", "fading", "correlation", "channel", "code", "precision", "backend")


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
        coded = info.scenario["code"] != "none"
        burst = statistics.decoded_burst(bit_errors, bits, users) if coded else None
        if not info.independent_blocks:  # A whole frame may fade away, at any SNR.
            burst = statistics.WORST_BURST
        if REUSE in tally.moments:
            burst = statistics.decoded_burst([tally.errors("bit")], bits, users)
            row |= _reused_errors(tally, "bit", "ber", bits, burst)
            row |= _reused_errors(tally, "packet", "bler", users, 1.0)
        else:
            row |= _errors(tally, "bit", "ber", bits, burst, block)
            row |= _errors(tally, "packet", "bler", users, 1.0, block)
        row |= _errors(tally, "symbol", "ser", users * info.num_blocks, None, block)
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
        }


def _errors(
    tally: Tally, unit: str, rate: str, size: int, burst: float | None, block: float
) -> dict[str, Any]:
    errors = tally[f"{unit}_errors"]
    counts = {f"{unit}s": size * tally.frames, f"{unit}_errors": int(errors.total)}
    if not size:
        return counts
    low, high = statistics.error_interval(errors, tally.frames, size, burst or errors.largest / size + block)
    return counts | {rate: errors.total / (size * tally.frames), f"{rate}_low": low, f"{rate}_high": high}


def _reused_errors(tally: Tally, unit: str, rate: str, size: int, burst: float) -> dict[str, Any]:
    errors, trials = tally.errors(unit), size * tally.decoded_frames
    weighted = tally[f"{WEIGHTED}{unit}_errors"].total
    low, high = statistics.reuse_interval(errors, weighted, tally[REUSE], size, burst)
    counts = {f"{unit}s": trials, f"{unit}_errors": int(errors.total)}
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


def curve_labels(infos: Sequence[CurveInfo], origins: Sequence[str] | None = None) -> list[str]:
    """Return a distinct name for each curve: its own label, or its demapper and the settings that vary."""
    groups = {info.label: [o for o in infos if info.label in (None, o.label)] for info in infos}
    keys = dict.fromkeys(key for info in infos for key in info.settings)
    varying = {label: [key for key in keys if _varies(key, peers)] for label, peers in groups.items()}
    labels = []
    for info in infos:
        words = [info.label] if info.label else []
        if not info.label or len({other.demapper for other in groups[info.label]}) > 1:
            words.append(info.demapper_label)
        words += [
            word(key, value) for key in varying[info.label] if (value := info.settings.get(key)) is not None
        ]
        labels.append(", ".join(words))
    for marks in (origins or [""] * len(infos), [str(number + 1) for number in range(len(infos))]):
        counts = Counter(labels)
        labels = [f"{a} ({b})" if counts[a] > 1 and b else a for a, b in zip(labels, marks, strict=True)]
    return labels


def _varies(key: str, infos: Sequence[CurveInfo]) -> bool:
    if key.endswith("_digest") or key == "metrics":
        return False
    # A setting that follows from another one says nothing new unless it varies by itself.
    cause = _FOLLOWS.get(key)
    values = {
        (spell(info.settings.get(cause or "")), spell(info.settings[key]))
        for info in infos
        if info.settings.get(key) is not None
    }
    if key == "reuse":
        return len({info.reuse for info in infos}) > 1
    # A code's length also varies if some curves of that code leave it unset.
    states = {(info.scenario["code"], info.settings.get(key) is None) for info in infos if key in FLAGS}
    return len(values) > len({caused_by for caused_by, _ in values}) or len(states) > len(dict(states))


def word(key: str, value: Any) -> str:
    """Return one setting as a legend or a title shows it."""
    if key in _SELF_EVIDENT:
        return "uncoded" if (key, value) == ("code", "none") else str(value)
    return f"{_SYMBOLS.get(key, key.replace('_', ' '))}={spell(value)}"


def shared_settings(infos: Sequence[CurveInfo]) -> str:
    """Return the main settings that all the curves have in common."""
    keys = ("coherence_time", "users", "antennas", "user_bits", "constellation", "channel", "fading", "code")
    values = {key: {spell(info.scenario.get(key)) for info in infos} for key in (*keys, "reuse")}
    return ", ".join(
        word(key, *found) for key, found in values.items() if len(found) == 1 and found != {"None"}
    )
