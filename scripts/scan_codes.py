"""Check that every accepted size of each built-in code decodes without noise. It takes about ten minutes.

The checks follow erasures through each code's structure, which is far cheaper than building its decoder.
"""

import argparse
import bisect
import functools
import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import ncsim
from ncsim.catalog import polar
from ncsim.catalog.codes import CODES, TURBO_LENGTHS
from ncsim.codes.rate_matching import combine, sent_positions

# 3GPP TS 38.212, Table 5.3.2-1.
LIFTING_SIZES = sorted(z for a in (2, 3, 5, 7, 9, 11, 13, 15) for j in range(8) if (z := a << j) <= 384)


def accepted(code: str, k: int, lengths: range) -> Iterator[int]:
    """Give those of the codeword lengths that the catalog accepts."""
    for n in lengths:
        try:
            CODES[code].clean(code, {"k": k, "n": n})
        except ncsim.InputError:
            continue
        yield n


def polar_decodes(k: int, n: int) -> bool:
    """Return whether no used input is erased under successive cancellation, and none reaches a shortened output."""
    layout = polar.layout(k, n)
    used, unsent = [*layout.data, *layout.checks], np.ones(layout.size, bool)
    unsent[layout.selected] = False
    for stage in range(layout.size.bit_length() - 1):
        upper, lower = unsent.reshape(2**stage, 2, -1).swapaxes(0, 1)
        halves = (upper, upper | lower) if layout.shortened else (upper | lower, upper & lower)
        unsent = np.stack(halves, axis=1).ravel()
    return len(layout.data) == -(-k // layout.segments) + layout.crc and not unsent[used].any()


def ldpc_graph(k: int, n: int) -> tuple[int, int]:
    """Return the base graph and the lifting size, by TS 38.212, 6.2.2 and 5.2.2."""
    graph = 2 if k <= 292 or (k <= 3824 and k / n <= 0.67) or k / n <= 0.25 else 1
    columns = 22 if graph == 1 else 10 if k > 640 else 9 if k > 560 else 8 if k > 192 else 6
    return graph, next(z for z in LIFTING_SIZES if columns * z >= k)


_checks: dict[tuple[int, int], Any] = {}


def ldpc_decodes(k: int, n: int) -> bool:
    """Return whether the decoder's default iterations peel the erasures off the parity checks."""
    from sionna.phy.fec.ldpc import LDPC5GEncoder

    graph, z = ldpc_graph(k, n)
    if (graph, z) not in _checks:
        _checks[graph, z] = LDPC5GEncoder(k, n).pcm.astype(np.int16)
    checks, width = _checks[graph, z], (22 if graph == 1 else 10) * z
    sent = np.r_[:k, width : checks.shape[1]][2 * z :][:n]
    erased = np.ones(checks.shape[1], np.int16)
    erased[k:width] = erased[sent] = 0
    for _ in range(CODES["ldpc"].options["num_iter"].default):
        erased[checks.T @ (checks @ erased == 1) > 0] = 0
        if not erased[:k].any():
            return len(sent) == n
    return False


def turbo_failures(k: int, lengths: list[int]) -> list[int]:
    """Return the lengths at which the compiled decoder leaves a bit of the codeword of zeros in doubt."""
    from ncsim.codes.turbo_encoder import interleaving
    from ncsim.kernels import turbo

    sent, llr = sent_positions(k, max(lengths)), -20.0 * (np.arange(max(lengths)) < np.c_[lengths])
    found = turbo.decode(combine(llr, sent, 3 * k + 12), interleaving(k), 10, early_exit=True, codeword=False)
    return [n for n, row in zip(lengths, found, strict=True) if row.max() > -1]


def _polar(k: int) -> tuple[int, list[int]]:
    lengths = list(accepted("polar", k, range(k, 1100)))
    return len(lengths), [n for n in lengths if not polar_decodes(k, n)]


def _ldpc(k: int) -> tuple[int, list[int]]:
    """A longer codeword on the same base graph only adds bits, so the ends of each graph's range decide."""
    first = next(accepted("ldpc", k, range(k, 3 * k)))
    beyond = bisect.bisect(
        range(3 * k, 9 * k), False, key=lambda n: not any(accepted("ldpc", k, range(n, n + 1)))
    )
    last = 3 * k + beyond - 1
    ends = {first, last, *(n for n in range(int(k / 0.67) - 1, int(k / 0.67) + 3) if first < n < last)}
    return last - first + 1, [n for n in sorted(ends) if not ldpc_decodes(k, n)]


def _turbo(k: int) -> tuple[int, list[int]]:
    """Past 3k + 12 bits, the codeword only repeats."""
    lengths = list(accepted("turbo", k, range(k, 3 * k + 13)))
    check = functools.partial(turbo_failures, k)
    return len(lengths), [
        n for start in range(0, len(lengths), 256) for n in check(lengths[start : start + 256])
    ]


SCANS: dict[str, tuple[Callable[[int], tuple[int, list[int]]], Any]] = {
    "polar": (_polar, range(12, 1014)),
    "ldpc": (_ldpc, range(12, 8449)),
    "turbo": (_turbo, TURBO_LENGTHS),
}


def main() -> int:
    """Scan the codes, and return 1 if any size fails."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--code", choices=SCANS, help="Scan this code alone.")
    only, failed = parser.parse_args().code, False
    ncsim.import_tensorflow()
    for name in [only] if only else SCANS:
        scan, packet_lengths = SCANS[name]
        found = {k: scan(k) for k in packet_lengths}
        failures = [(k, n) for k, (_, lengths) in found.items() for n in lengths]
        print(
            f"{name}: {sum(count for count, _ in found.values())} sizes, {len(failures)} fail",
            *failures,
            flush=True,
        )
        failed |= bool(failures)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
