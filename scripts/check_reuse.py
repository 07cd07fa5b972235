"""Check reuse and the compiled decoders against plain simulation, and print Markdown tables. It resumes.

python scripts/check_reuse.py [--quick] [--out results/check-reuse] [agreement | coverage | decoders | exit ...]
"""

import argparse
import math
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

sys.path.insert(0, str(Path(__file__).parent.parent))

import ncsim
from ncsim import campaign
from ncsim.campaign.describing.curves import digest
from ncsim.campaign.running.simulator import build_link
from ncsim.catalog.reuse_rules import GROUP_FRAMES
from scripts.benchmarks.measuring import table

SHORT = {"demapper": "mmse-sia", "bits": 4, "info_bits": 40}
POCIS = {"demapper": "pocis", "users": 4, "coherence_time": 7}
# Each point's SNR, its plain frames in thousands, and its R.
AGREEMENT: dict[str, tuple[dict[str, Any], list[tuple[float, int, int]]]] = {
    "Equal gains": (SHORT, [(-1, 10, 4), (1, 100, 20), (3, 300, 100), (4.5, 400, 500)]),
    "Gains 1, 2, 0.5": (
        SHORT | {"gains": "1,2,0.5"},
        [(-2, 50, 20), (1, 300, 100), (3.5, 300, 500), (6.5, 300, 500)],
    ),
    "Correlated": (
        SHORT | {"angles": "-0.9,0.2,2.3"},
        [(-4.5, 10, 4), (-3, 30, 20), (-1.5, 100, 100), (0, 300, 500)],
    ),
    "LDPC": (SHORT | {"code": "ldpc"}, [(0, 10, 4), (2, 30, 10), (4, 100, 30), (6, 300, 60)]),
    "POCIS, T=7, K=N=4": (POCIS, [(9, 3, 4), (12, 10, 20), (14.5, 40, 50), (17, 120, 150)]),
}
GROUPS = 150
# Points of "Equal gains": the SNR, R, and the most frames. Each run stops at the default number of errors.
COVERAGE: list[tuple[float, int | str, int]] = [
    (1, 5, 1000),
    (1, 300, 120),
    (3, "auto", 1000),
    (3, 2000, 120),
    (4.5, "auto", 1000),
]
REPEATS = 200
# Each link's code, its other settings, and its SNR.
Links = dict[str, tuple[str, dict[str, Any], float]]
OTHER_CODES: Links = {
    "LDPC, EP": ("ldpc", {"demapper": "ep"}, 2.2),
    "LDPC, MMSE-SIA": ("ldpc", {"demapper": "mmse-sia"}, 4.2),
    "LDPC, POCIS, T=7, K=N=4": ("ldpc", POCIS, 13.0),
    "LDPC, MMSE-SIA, B=4, k=40": ("ldpc", SHORT, 2.0),
    "Polar, EP": ("polar", {"demapper": "ep"}, 5.0),
    "Polar, MMSE-SIA": ("polar", {"demapper": "mmse-sia"}, 8.0),
    "Polar, MMSE-SIA, B=4, k=16": ("polar", SHORT | {"info_bits": 16}, 4.0),
}
TURBO: Links = {
    "EP": ("turbo", {"demapper": "ep"}, 2.4),
    "MMSE-SIA": ("turbo", {"demapper": "mmse-sia"}, 4.2),
    "POCIS, T=7, K=N=4": ("turbo", POCIS, 13.0),
    "MMSE-SIA, B=4, k=40": ("turbo", SHORT, 2.0),
}
CHECKS = ("agreement", "coverage", "decoders", "exit")


class Checks:
    """The checks, at a share of their sizes, keeping what they simulate in a folder."""

    def __init__(self, folder: Path, share: float) -> None:
        self.folder, self.share = folder, share

    def agreement(self) -> str:
        """Each user's packet error rate both ways, from different frames, and their distance in standard errors."""
        rows = []
        for name, (settings, points) in AGREEMENT.items():
            for snr_db, thousands, reuse in points:
                plain, frames = self._plain(settings, snr_db, thousands)
                groups = max(self._scaled(GROUPS), 2)
                dealt = self._reused(settings, snr_db, groups, reuse)[0] / (GROUP_FRAMES * reuse)
                rates = dealt.mean(axis=0)
                variance = rates * (1 - rates) / frames + dealt.var(axis=0, ddof=1) / groups
                distances = (plain / frames - rates) / np.sqrt(np.maximum(variance, frames**-2))
                cells = (_joined(plain / frames, ".1e"), _joined(rates, ".1e"), _joined(distances, "+.1f"))
                rows.append([name, f"{snr_db:g}", frames, reuse, *cells])
        return table(["Link", "dB", "Plain frames", "R", "Plain", "Reused", "Standard errors apart"], rows)

    def coverage(self) -> str:
        """How often a campaign's interval holds the long plain run's packet error rate, in all and for each user."""
        rows, thousands = [], {snr_db: count for snr_db, count, _ in AGREEMENT["Equal gains"][1]}
        for snr_db, reuse, most in COVERAGE:
            errors, frames = self._plain(SHORT, snr_db, thousands[snr_db])
            # Each SNR has draws of its own, however near the next one is.
            points = snr_db + 1e-6 * np.arange(self._scaled(REPEATS))
            settings = SHORT | {"snr": points.tolist(), "reuse": reuse, "max_frames": most, "target_ber": 0}
            # The intervals' constant was chosen on the draws of seed 0.
            results = campaign.run(campaign.Experiment(**settings, seed=1), self.folder / digest(settings))
            pooled, users = results.to_dataframe(), results.per_user().to_dataframe()
            truth = errors.mean() / frames
            pooled["truth"], users["truth"] = truth, errors[users["user"]] / frames
            covered = [
                part["truth"].between(part["bler_low"], part["bler_high"]).mean() for part in (pooled, users)
            ]
            cells = [f"{share:.1%}" for share in covered]
            rows.append(
                [f"{truth:.1e}", reuse, most, pooled["frames"].mean(), pooled["bler"].mean() / truth, *cells]
            )
        return table(
            ["Rate", "R", "Most frames", "Mean frames", "Mean over plain", "Covered", "By user"], rows
        )

    def decoders(self) -> str:
        """The errors of the same packets, from Sionna's decoder and from the compiled one."""
        return self._same_packets(OTHER_CODES, ("decoder=sionna", "early_exit=False"), 30_000)

    def exit(self) -> str:
        """The errors of the same packets, without the early exit and with it."""
        return self._same_packets(TURBO | OTHER_CODES, ("early_exit=False", "early_exit=True"), 10**6)

    def _same_packets(self, links: Links, options: tuple[str, str], packets: int) -> str:
        rows = []
        for name, (code, settings, snr_db) in links.items():
            users = settings.get("users", 3)
            reuse = math.ceil(self._scaled(packets) / (20 * GROUP_FRAMES * users))
            first, second = (
                self._reused(settings | {"code": f"{code}({option})"}, snr_db, 20, reuse).sum(axis=1)
                for option in options
            )
            totals = [f"{first[row].sum()}, {second[row].sum()}" for row in (0, 1)]
            change = np.max(np.abs(second - first) / np.maximum(first, 1))
            rows.append([name, f"{snr_db:g}", 20 * GROUP_FRAMES * users * reuse, *totals, f"{change:.2%}"])
        return table(
            ["Link", "dB", "Packets", "Packet errors", "Bit errors", "Largest change for a user"], rows
        )

    def _scaled(self, count: int) -> int:
        return math.ceil(count * self.share)

    def _plain(self, settings: dict[str, Any], snr_db: float, thousands: int) -> tuple[np.ndarray, int]:
        """Return each user's packet errors without reuse or the early exit, and the frames."""
        frames = self._scaled(1000 * thousands)

        def batches() -> Iterator[np.ndarray]:
            link = _link(settings | ({} if "code" in settings else {"decoder": "compiled"}))
            size = 2**16 // link.framing.num_blocks
            for first in range(0, frames, size):
                sent = link.simulate(
                    min(size, frames - first), snr_db, first_frame=first, stream=_stream(snr_db)
                )
                yield np.any(sent.b != sent.b_hat, axis=2).sum(axis=0)

        return self._kept([settings, float(snr_db), frames], lambda: sum(batches())), frames

    def _reused(self, settings: dict[str, Any], snr_db: float, groups: int, reuse: int) -> np.ndarray:
        """Return the packet errors and the bit errors ``[2, groups, K]``."""

        def count() -> Any:
            link = _link(settings | {"reuse": 2})
            return ncsim.reuse_blocks(link, groups, snr_db, reuse, stream=_stream(snr_db) + 1)[1:]

        return self._kept([settings, snr_db, groups, reuse], count)

    def _kept(self, key: Any, make: Any) -> np.ndarray:
        path = self.folder / f"{digest(key)}.npy"
        if not path.exists():
            np.save(path, make())
        return np.load(path)


def _link(settings: dict[str, Any]) -> Any:
    return build_link(campaign.Experiment(**settings).curves[0].job)


def _stream(snr_db: float) -> int:
    return round(1000 * (snr_db + 100))


def _joined(values: np.ndarray, form: str) -> str:
    return ", ".join(format(value, form) for value in values)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("checks", nargs="*", metavar="CHECK", default=CHECKS)
    parser.add_argument("--quick", action="store_true", help="a hundredth of the sizes")
    parser.add_argument("--out", type=Path, default=Path("results/check-reuse"))
    arguments = parser.parse_args()
    for name in set(arguments.checks) - set(CHECKS):
        parser.error(f"unknown check {name!r}: choose from {', '.join(CHECKS)}")
    arguments.out.mkdir(parents=True, exist_ok=True)
    checks = Checks(arguments.out, 0.01 if arguments.quick else 1)
    for name in arguments.checks:
        print(f"### {name.capitalize()}\n\n{getattr(checks, name)()}", flush=True)


if __name__ == "__main__":
    main()
