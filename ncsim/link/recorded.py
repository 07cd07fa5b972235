"""Posteriors, LLRs or decisions for a file of the user's own received blocks."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ncsim import arrays
from ncsim.catalog import demappers as catalog
from ncsim.catalog.costs import detection_seconds
from ncsim.catalog.demappers import DemapperSpec
from ncsim.constellations.constellation import Constellation, as_constellation
from ncsim.fading.correlation import as_correlation, user_gains
from ncsim.files import load_blocks
from ncsim.files.writing import check_destination, write_arrays
from ncsim.support import InputError, checks, notices
from ncsim.support.disk import PathLike

MAX_OUTPUT_VALUES = 2**27
_BLOCKS_AT_ONCE = 4096
# By output and hard_out: the result's name in a file, and the prefix of its CSV columns.
OUTPUT_NAMES = {
    ("bit", False): ("llr", "llr"),
    ("bit", True): ("bits", "bit"),
    ("symbol", False): ("log_posterior", "log_p"),
    ("symbol", True): ("indices", "index"),
}


def detect_file(
    y_file: PathLike,
    constellation: Constellation | ArrayLike,
    correlation: ArrayLike,
    *,
    no: float | None = None,
    snr_db: float | None = None,
    demapper: object = "ep",
    output: str = "bit",
    hard_out: bool = False,
    out: PathLike | None = None,
    overwrite: bool = False,
    variable: str | None = None,
    axes: str | None = None,
    backend: str = "auto",
    precision: str = "single",
) -> np.ndarray:
    """Return a demapper's output for the blocks in a file, and write it to ``out`` if that is given.

    The result is ``[blocks, K, B]`` for bits, ``[blocks, K, M]`` for symbols, or ``[blocks, K]`` indices.
    TensorFlow loads only for its back end or your own demapper, and after all input is checked.

    Args:
        y_file, variable, axes: the file, and how to read it, as for ``load_blocks``.
        constellation, correlation, output, hard_out, backend, precision: as for ``Demapper``.
        no, snr_db: the complex noise variance, or else the SNR in dB, with ``no = 1 / (T SNR)``.
        demapper: a name, as for ``ncsim detect``; or a ``Demapper``, or its class.
        out, overwrite: a .npy, .npz, .mat or .csv file for the result, and whether it may replace one.
    """
    constellation = as_constellation(constellation)
    correlation = as_correlation(correlation, constellation.num_users)
    time = constellation.coherence_time
    no = _noise_variance(no, snr_db, time)
    checks.choice("backend", backend, catalog.BACKENDS)
    checks.choice("precision", precision, catalog.PRECISIONS)
    receiver = DemapperSpec.parse(demapper).checked(constellation, correlation, backend)
    width = _output_width(receiver, constellation, output, checks.flag("hard_out", hard_out))
    if out is not None:
        check_destination(out, [y_file], overwrite)
    y = load_blocks(
        y_file, variable=variable, axes=axes, coherence_time=time, num_rx_ant=correlation.shape[1]
    )
    if len(y) * constellation.num_users * width > MAX_OUTPUT_VALUES:
        raise InputError(
            f"the result for {len(y)} blocks is past the limit of {MAX_OUTPUT_VALUES} values: "
            "split the file, or ask for bits or hard decisions"
        )
    _check_scale(y, user_gains(correlation).sum() / time + no)

    seconds = detection_seconds(receiver, constellation, correlation, len(y), backend)
    notices.expect(f"Detecting {len(y)} blocks", seconds)
    receiver = receiver.loaded()
    asked: Any = {"output": output, "hard_out": hard_out, "precision": precision}
    layer: Any = (
        arrays.detector(receiver.name, constellation, correlation, **asked, **receiver.options)
        if receiver.runs_on_arrays(backend)
        else receiver.build(constellation, correlation, backend=backend, **asked)
    )
    if receiver.instance is not None and not (
        np.allclose(layer.points, constellation.points, atol=1e-6)
        and np.allclose(layer.correlation, correlation)
        and (layer.output_kind, layer.hard_out) == (output, hard_out)
    ):
        raise InputError(
            f'{receiver.label} is built already, with its own points and correlation, output="{layer.output_kind}" and '
            f"hard_out={layer.hard_out}: ask for the same, or give a function that builds it"
        )
    step = len(y) if getattr(layer, "needs_frames", False) else _BLOCKS_AT_ONCE  # The file is then one frame.
    batches = [y[start : start + step] for start in range(0, len(y), step)]
    result = np.concatenate([np.asarray(layer(batch, no)) for batch in batches])
    if hard_out:
        result = result.astype(np.int32)
    if out is not None:
        name, column = OUTPUT_NAMES[output, hard_out]
        columns = [column] if result.ndim == 2 else [f"{column}_{index}" for index in range(width)]
        write_arrays(out, {name: result}, header=["block", "user", *columns], index_axes=2)
    return result


def _noise_variance(no: float | None, snr_db: float | None, coherence_time: int) -> float:
    if (no is None) == (snr_db is None):
        raise InputError("give exactly one of the noise variance --no (no=) and the SNR --snr (snr_db=)")
    if no is None:
        return 10 ** (-checks.number("the SNR in dB", snr_db, -100, 200) / 10) / coherence_time
    if checks.number("the noise variance", no) <= 0:
        raise InputError(f"the noise variance must be positive, got {no}; for a value in dB, give --snr")
    return float(no)


def _output_width(receiver: DemapperSpec, constellation: Constellation, output: str, hard_out: bool) -> int:
    """Return the number of values for one user in one block, or refuse an output that cannot be given."""
    checks.choice("output", output, ("bit", "symbol"))
    if receiver.name == "genie":
        raise InputError("the genie needs the symbols that were sent: take another demapper")
    if receiver.tracks:
        raise InputError(
            "ep-track needs whole frames and a channel, and a file has neither: call an EPTrackDemapper"
        )
    if not receiver.is_custom and receiver.options.get("joint") and (output, hard_out) != ("symbol", True):
        raise InputError(f"{receiver} gives indices alone: add --output symbol --hard-out")
    if not receiver.is_soft and not hard_out:
        raise InputError(f"{receiver} gives hard decisions alone: add --hard-out")
    if output == "bit":
        if not constellation.has_labels:
            raise InputError(
                f"{constellation} carries no bits, since a size is no power of two: give --output symbol"
            )
        return constellation.num_bits
    return 1 if hard_out else constellation.num_points


def _check_scale(y: np.ndarray, expected_power: float) -> None:
    """Warn of samples in other units than the model's, which give confident nonsense."""
    power = float(np.vdot(y, y).real) / y.size
    if not expected_power / 10 < power < expected_power * 10:
        warnings.warn(
            f"the samples have mean power {power:.3g}, but the gains and the noise variance imply "
            f"{expected_power:.3g}: check the scale of the samples",
            stacklevel=3,
        )
