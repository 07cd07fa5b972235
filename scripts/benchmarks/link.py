"""Where a coded link's time goes."""

from typing import Any

import numpy as np

import ncsim
from scripts.benchmarks.measuring import Workload, elapsed, paper_system, table
from scripts.benchmarks.trees import Tree

FRAMES = 16
SNR_DB = 2.0


def _row(name: str, decoder: str, repeats: int) -> list[Any]:
    constellation, correlation = paper_system(8)
    demapper, code = Workload(name, constellation, correlation).demapper, ncsim.TurboCode(decoder=decoder)
    link = ncsim.Link(ncsim.Mapper(constellation), ncsim.RayleighBlockFading(correlation), demapper, code)
    sent = link.simulate(FRAMES, SNR_DB)
    llr = link.interleaver.inverse(np.reshape(sent.llr, (FRAMES, 3, -1)))
    encode = (
        ncsim.import_tensorflow().function(code).get_concrete_function(sent.b)
    )  # A graph, as in the link.
    stages = [
        lambda: link(FRAMES, snr_db=SNR_DB),
        lambda: demapper(sent.y, sent.no),
        lambda: encode(sent.b),
        lambda: code.decode(llr),
    ]
    times = np.array([[elapsed(stage) for stage in stages] for _ in range(repeats)])
    shares = np.median(times[:, 1:] / times[:, :1], axis=0)
    return [
        name.upper(),
        decoder,
        1e3 * np.median(times[:, 0]) / FRAMES,
        *(f"{share:.1%}" for share in shares),
    ]


def run(quick: bool, trees: list[Tree]) -> str:
    cases = [(name, decoder) for decoder in ("compiled", "sionna") for name in ("mmse-sia", "ep")]
    rows = [
        [tree.name, *tree.call(_row, *case, 1 if quick else 15)]
        for case in cases[: 1 if quick else None]
        for tree in trees
    ]
    return table(["Version", "Demapper", "Decoder", "ms a frame", "Demapper", "Encoder", "Decoder"], rows)
