"""Find the SNR that each family of constellations needs at T=7, K=N=4, for 1008 bits in 380 blocks.

python scripts/compare_constellations.py [FAMILY ...] [--passes 1 4] [--bits B] [--set KEY=VALUE]

A short run on other draws picks each family's B, and with it the code's rate. The winner is then measured.
The counts go to results/choosing, or to --out, and the same command resumes.
"""

import argparse
import math
from pathlib import Path
from typing import Any, NamedTuple

from ncsim import campaign
from ncsim.campaign.describing.settings import key_names
from ncsim.support import checks

BLOCKS, LEVEL, ROUGH_BLER = 380, 1e-3, 0.15
LINK = {"users": 4, "coherence_time": 7, "demapper": "ep", "code": "turbo(decoder=compiled)"}
SCREENING = {"seed": 1, "max_frames": 32, "target_errors": 24, "target_bler": ROUGH_BLER}
MEASURING = {"seed": 0, "max_frames": 800, "target_errors": 100, "target_ber": 0}
# Where a failed packet has many wrong bits, even 800 error-free frames do not show a BER under the level.
CLOSING = MEASURING | {"max_frames": 3200}


class Candidate(NamedTuple):
    """A constellation and its B."""

    name: str
    bits: int


def sizes(name: str, *bits: int) -> list[Candidate]:
    """Return a constellation at each of these B."""
    return [Candidate(name, size) for size in bits or range(4, 9)]


FAMILIES = {
    "designed": sizes("designed", 6, 8),
    "pilot": sizes("pilot", 3, 6, 9),
    "grass-lattice": [
        *sizes("grass-lattice"),
        *sizes("grass-lattice(alpha=0.17)", 6),
        *sizes("grass-lattice(alpha=0.21)", 6),
    ],
    "exp-map": sizes("exp-map"),
    "optimized": sizes("optimized"),
    "cube-split": sizes("cube-split"),
}


def run(candidate: Candidate, folder: Path, **settings: Any) -> campaign.Results:
    """Return one curve, from a folder of its own."""
    name, bits = candidate
    signal = {"constellation": name, "bits": bits, "codeword_bits": BLOCKS * bits}
    return campaign.run(campaign.Experiment(**LINK | signal | settings), folder / f"{name}-b{bits}")


def rough_snr(candidate: Candidate, folder: Path, **settings: Any) -> float:
    """Return about where the packet error rate falls to ``ROUGH_BLER``, or infinity if that is above 7 dB."""
    results = run(candidate, folder, snr="-3:0.5:7", **SCREENING | settings)
    snr = results.crossings(ROUGH_BLER, "bler").snr_db.item()
    return math.inf if math.isnan(snr) else snr


def compare(candidates: list[Candidate], folder: Path, **settings: Any) -> str:
    """Return the crossing of the candidate that the short run prefers."""
    rough = {each: rough_snr(each, folder / "screening", **settings) for each in candidates}
    best = min(rough, key=rough.__getitem__)
    if math.isinf(rough[best]):
        return "no crossing from -3 to 7 dB"
    points = [math.floor(5 * rough[best]) / 5 + 0.2 * step for step in range(-1, 15)]
    for count in range(3, len(points) + 1):  # Until a point lies surely under the level.
        results = run(best, folder, snr=points[:count], **MEASURING | settings)
        found = results.crossings(LEVEL).iloc[0]
        if not math.isfinite(found.high) and results.to_dataframe().ber[count - 1] < LEVEL / 10:
            found = run(best, folder, snr=points[count - 1], **CLOSING | settings).crossings(LEVEL).iloc[0]
        if math.isfinite(found.high):
            break
    return (
        f"{found.snr_db:.2f} [{found.low:.2f}, {found.high:.2f}] dB with {best.name} at B={best.bits} {found.note}\n"
        f"  screened: {', '.join(f'{name} B={bits} {snr:.1f}' for (name, bits), snr in rough.items())}"
    )


def main() -> None:
    """Print a row for each family and number of passes."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", metavar="FAMILY", help=", ".join(FAMILIES))
    parser.add_argument("--passes", nargs="+", type=int, default=[1, 4])
    parser.add_argument("--bits", type=int, help="take this B, without choosing")
    parser.add_argument(
        "--set", action="append", default=[], metavar="KEY=VALUE", help="a setting of ncsim run"
    )
    parser.add_argument("--out", type=Path, default=Path("results/choosing"))
    arguments = parser.parse_args()
    try:
        settings = key_names(
            dict(pair.partition("=")[::2] for pair in arguments.set), campaign.Experiment.model_fields
        )
        for family in arguments.families or FAMILIES:
            candidates = FAMILIES[checks.choice("family", family, FAMILIES)]
            candidates = candidates if arguments.bits is None else sizes(family, arguments.bits)
            for passes in arguments.passes:
                folder = arguments.out / "-".join([f"passes-{passes}", *arguments.set])
                print(
                    f"{family}, passes={passes}:",
                    compare(candidates, folder, passes=passes, **settings),
                    flush=True,
                )
    except checks.InputError as error:
        parser.error(str(error))


if __name__ == "__main__":
    main()
