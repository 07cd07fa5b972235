"""What users wait for most, in each version. The versions take turns, and a ratio is the median over the turns."""

import functools
import tempfile
from collections.abc import Callable
from typing import Any

import numpy as np

from ncsim import campaign
from scripts.benchmarks import measuring, startup
from scripts.benchmarks.measuring import Case, Workload, campaign_seconds, elapsed, table
from scripts.benchmarks.trees import Tree

TWO_TURNS = {"users": 2, "coherence_time": 7, "constellation": "pilot", "bits": 10, "codeword_bits": 1900}
TWO_TURNS |= {"passes": 4, "extrinsic_scale": 0.8, "demapper": "ep"}
MANY_ANTENNAS = Case("ep", antennas=64, correlated=True, snr_db=-10, blocks=64)
FEW_ANTENNAS = MANY_ANTENNAS._replace(antennas=6, blocks=1024)
FRAMES = 16


@functools.cache
def _two_turns() -> Callable[[], Any]:
    return functools.partial(campaign.Experiment(**TWO_TURNS).links().popitem()[1], FRAMES, snr_db=-0.5)


def _frame_seconds() -> float:
    return elapsed(_two_turns()) / FRAMES


def _over_few_antennas() -> float:
    return MANY_ANTENNAS.seconds_a_block() / FEW_ANTENNAS.seconds_a_block()


def _probabilities(precision: str) -> np.ndarray:
    work = Workload("ep", *MANY_ANTENNAS.system(), MANY_ANTENNAS.snr_db, output="symbol", precision=precision)
    return np.exp(work.on(MANY_ANTENNAS.blocks, warm=False)())


def _over_ep(seed: int, **settings: Any) -> float:
    """Each campaign builds its links anew, and the two take turns at going first."""
    order = (False, True)[:: (-1) ** seed]
    seconds = {own: campaign_seconds(own, seed=seed, max_frames=FRAMES, **settings) for own in order}
    return seconds[True] / seconds[False]


def _row(label: str, trees: list[Tree], turns: int, measure: Callable[[Tree, int], float]) -> list[Any]:
    values = np.array([[measure(tree, turn) for tree in trees] for turn in range(turns + 1)])[
        1:
    ]  # One warms up.
    return [label, *np.median(values, axis=0), np.median(values[:, -1] / values[:, 0])]


def _search_rows(trees: list[Tree]) -> list[list[Any]]:
    """A grid's counts are the same in every version, so this one simulates it."""
    from scripts.benchmarks.search import LEVEL, WITHIN, grid_frames

    link: dict[str, Any] = {"demapper": "mmse-sia", "decoder": "compiled"}
    results = campaign.run(campaign.Experiment(**link, find={"bler": LEVEL}, within=WITHIN))
    frames, grids = (
        results.to_dataframe().frames.sum(),
        grid_frames(results.crossings(LEVEL, "bler").snr_db[0], link),
    )
    labels = "Frames for 1% of packets to ±0.1 dB, after a grid's", "The same, after the grid's needed part"
    return [
        [label, *[grid] * len(trees[1:]), frames, frames / grid]
        for label, grid in zip(labels, grids, strict=True)
    ]


def run(quick: bool, trees: list[Tree]) -> str:
    header, usual = (
        ["What", *(tree.name for tree in trees), "Ratio"],
        Case("ep", blocks=16 if quick else 4096),
    )

    def cost(seconds: Callable[[], float]) -> Callable[[Tree, int], float]:
        return lambda tree, turn: tree.call(seconds) * measuring.yardstick(0) / 1e6

    ep = _row("EP at B=8, cost of a block", trees, 1 if quick else 15, cost(usual.seconds_a_block))
    if quick:
        return table(header, [ep])
    rows = [*_search_rows(trees), _row("Two turns, cost of a frame", trees, 5, cost(_frame_seconds)), ep]
    rows.append(_row("Correlated EP, N=64 over N=6", trees, 3, lambda tree, _: tree.call(_over_few_antennas)))
    full = _probabilities("double")  # It drops no direction that the least noise would show.
    errors = [f"{np.abs(tree.call(_probabilities, 'single') - full).max():.0e}" for tree in trees]
    rows.append(["Its largest error of a probability", *errors, ""])
    with tempfile.TemporaryDirectory() as scratch:

        def imports(tree: Tree, turn: int) -> float:
            words = f"{scratch}/{tree.name}", "-c", f"{startup.FIRST_RESULT}print(0)"
            return startup.in_new_process(*words, folder=tree.folder)[0] / startup.import_seconds()

        rows.append(_row("A new process to 16 coded frames, in imports", trees, 5, imports))
    for name, settings in (("coded", {"snr": "0,1,2"}), ("uncoded", {"snr": "0:2:10", "code": "none"})):

        def over_ep(tree: Tree, turn: int, settings: dict[str, Any] = settings) -> float:
            return tree.call(_over_ep, turn, **settings)

        rows.append(_row(f"A subclass of EP over EP, {name}", trees, 7, over_ep))
    return table(header, rows)
