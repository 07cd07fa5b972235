"""The turbo decoders' throughput, through the Keras layer, and how far their LLRs are apart."""

import functools
from typing import Any

import numpy as np

import ncsim
from scripts.benchmarks.measuring import median_seconds, table
from scripts.benchmarks.trees import Tree

ITERATIONS = 6
EBNO_DB = 1.2


@functools.cache
def _case(packets: int, **options: Any) -> tuple[Any, np.ndarray]:
    code, rng = ncsim.TurboCode(num_iter=ITERATIONS, **options), np.random.default_rng(0)
    mean = 4 * code.k / code.n * 10 ** (EBNO_DB / 10)
    signs = 2 * np.asarray(code(rng.integers(2, size=(packets, code.k)))) - 1
    return code, rng.normal(mean * signs, np.sqrt(2 * mean)).astype(np.float32)


def _llrs(packets: int, **options: Any) -> np.ndarray:
    code, llr = _case(packets, **options)
    return np.asarray(code.decode(llr))


def _megabits(packets: int, **options: Any) -> float:
    code, llr = _case(packets, **options)
    return packets * code.k / median_seconds(lambda: code.decode(llr), 0.3) / 1e6


def run(quick: bool, trees: list[Tree]) -> str:
    cases: list[tuple[Tree, dict[str, Any]]] = [(tree, {"decoder": "compiled"}) for tree in trees]
    cases += [(trees[-1], {"decoder": "compiled", "early_exit": True})]
    cases += [] if quick else [(trees[-1], {"decoder": "sionna"})]
    rows = []
    for packets in (8,) if quick else (48, 512):
        llrs = [tree.call(_llrs, packets, **options) for tree, options in cases]
        turns = range(1 if quick else 9)
        speeds = np.array(
            [[tree.call(_megabits, packets, **options) for tree, options in cases] for _ in turns]
        )
        for (tree, options), llr, speed in zip(cases, llrs, speeds.T, strict=True):
            name = options["decoder"] + ", early exit" * ("early_exit" in options)
            apart = [f"{np.abs(llr - llrs[0]).max():.1e}", int(np.sum((llr > 0) != (llrs[0] > 0)))]
            rows.append([tree.name, name, packets, np.median(speed), np.median(speed / speeds[:, 0]), *apart])
    header = [
        "Version",
        "Decoder",
        "Packets a call",
        "Mbit/s",
        "Over the first",
        "LLRs apart",
        "Decisions apart",
    ]
    return table(header, rows)
