"""Where a coded link's time goes."""

from typing import Any

import numpy as np

import ncsim
from ncsim.catalog import demappers as catalog
from scripts.benchmarks.measuring import Workload, elapsed, paper_system, table

FRAMES = 16
SNR_DB = 2.0


def _row(name: str, code: Any, repeats: int) -> list[Any]:
    constellation, correlation = paper_system(8)
    demapper = Workload(name, constellation, correlation).demapper
    link = ncsim.Link(ncsim.Mapper(constellation), ncsim.RayleighBlockFading(correlation), demapper, code)
    sent = link.simulate(FRAMES, SNR_DB)
    llr = link.interleaver.inverse(np.reshape(sent.llr, (FRAMES, 3, -1)))
    stages = [
        lambda: link(FRAMES, snr_db=SNR_DB),
        lambda: demapper(sent.y, sent.no),
        lambda: code(sent.b),
        lambda: code.decode(llr),
    ]
    whole, *parts = np.median([[elapsed(stage) for stage in stages] for _ in range(repeats)], axis=0).tolist()
    shares = [f"{part / whole:.0%}" for part in (*parts, whole - sum(parts))]
    return [catalog.entry(name).label, code.decoder, 1e3 * whole / FRAMES, *shares, whole / sum(parts)]


def run(quick: bool) -> str:
    codes = [ncsim.TurboCode(decoder=decoder) for decoder in ("sionna", "compiled")[: 1 if quick else 2]]
    rows = [_row(name, code, 1 if quick else 15) for code in codes for name in ("ep", "mmse-sia")]
    header = [
        "Demapper",
        "Decoder",
        "ms a frame",
        "Demapper",
        "Encoder",
        "Decoder",
        "All else",
        "Link over the three",
    ]
    return table(header, rows)
