"""The decoders' time a packet, through the Keras layer, beside Sionna's and on the same packets."""

import functools
from typing import Any, NamedTuple

import numpy as np

import ncsim
from scripts.benchmarks.measuring import median_seconds, table
from scripts.benchmarks.trees import Tree


class Packets(NamedTuple):
    """Noisy packets of a code on a Gaussian channel, and the method that decodes them."""

    code: str
    k: int
    ebno_db: float
    packets: int = 48
    method: str = "decode"
    decoder: str = "sionna"
    early_exit: bool = False

    @functools.cache  # noqa: B019
    def _made(self) -> tuple[Any, np.ndarray]:
        # A version without the choice takes no such arguments.
        options: dict[str, Any] = {"num_iter": 6} if self.code == "Turbo" else {}
        options |= {} if self.decoder == "sionna" else {"decoder": self.decoder}
        options |= {"early_exit": True} if self.early_exit else {}
        code, rng = getattr(ncsim, f"{self.code}Code")(self.k, **options), np.random.default_rng(0)
        mean = 4 * code.k / code.n * 10 ** (self.ebno_db / 10)
        signs = 2 * np.asarray(code(rng.integers(2, size=(self.packets, code.k)))) - 1
        return getattr(code, self.method), rng.normal(mean * signs, np.sqrt(2 * mean)).astype(np.float32)

    def decisions(self) -> np.ndarray:
        """Return the decoded bits."""
        decode, llr = self._made()
        return np.asarray(decode(llr) if self.method == "decode" else decode(llr)[0]) > 0

    def microseconds(self) -> float:
        """Return the time a packet."""
        decode, llr = self._made()
        return 1e6 * median_seconds(lambda: decode(llr), 0.2) / self.packets


CASES = [
    Packets("Turbo", 1008, 1.2),
    Packets("LDPC", 1008, 1.5),
    Packets("LDPC", 1008, 1.5, method="decode_soft"),
    Packets("Polar", 64, 3),
    Packets("Polar", 256, 2),
]


def run(quick: bool, trees: list[Tree]) -> str:
    rows = []
    for case in [Packets("Polar", 12, 3, 2)] if quick else CASES:
        compiled = case._replace(decoder="compiled")
        runs = [(trees[0], case), (trees[-1], compiled), (trees[-1], compiled._replace(early_exit=True))]
        first, *others = (tree.call(Packets.decisions, each) for tree, each in runs)
        turns = range(1 if quick else 5)
        times = np.array([[tree.call(Packets.microseconds, each) for tree, each in runs] for _ in turns])
        apart = [int(np.any(found != first, axis=1).sum()) for found in others]
        gain = np.median(times[:, 0] / times[:, 1])
        rows.append([case.code, case.k, case.method, *np.median(times, axis=0), gain, max(apart)])
    header = ["Code", "k", "Method", f"Sionna's, µs: {trees[0].name}", "Compiled", "With the exit", "Gain"]
    return table([*header, "Packets apart"], rows)
