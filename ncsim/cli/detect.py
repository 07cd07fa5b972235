"""``ncsim detect``: posteriors or LLRs for the user's own received blocks."""

import warnings
from pathlib import Path
from typing import Annotated

import typer

from ncsim.campaign.describing.building import build_constellation, build_correlation
from ncsim.catalog.constellations import CONSTELLATIONS
from ncsim.catalog.values import as_list
from ncsim.cli import option
from ncsim.files import load_blocks
from ncsim.files.writing import check_destination
from ncsim.link.recorded import OUTPUT_NAMES, detect_file
from ncsim.support import InputError, checks

EXAMPLES = "ncsim detect y.mat --snr 5 --users 3 --bits 4 --out llr.mat"
_SIGNAL, _CHANNEL = "Constellation", "Channel"


def detect(
    y_file: Annotated[
        Path, typer.Argument(metavar="Y_FILE", help="Received blocks: .npy, .npz, .mat, CSV or text.")
    ],
    out: Annotated[Path, option("FILE", "The result: a .npy, .npz, .mat or .csv file.")],
    no: Annotated[float | None, option("X", "The complex noise variance.")] = None,
    snr: Annotated[float | None, option("DB", "Or the SNR in dB, with no = 1 / (T SNR).")] = None,
    demapper: Annotated[str, option("NAME", "A name, name(option=value) or module:name.")] = "ep",
    output: Annotated[str, option("bit|symbol", "bit for LLRs, or symbol for log posteriors.")] = "bit",
    hard_out: Annotated[bool, typer.Option("--hard-out", help="Write bits or indices instead.")] = False,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace an earlier result.")] = False,
    axes: Annotated[
        str | None, option("AXES", "The order of Y_FILE's axes, such as BTN or TNB (B: blocks).")
    ] = None,
    variable: Annotated[str | None, option("NAME", "The array to take from Y_FILE.")] = None,
    backend: Annotated[str, option("NAME", "auto, numba or tensorflow.")] = "auto",
    precision: Annotated[str, option("NAME", "single or double.")] = "single",
    constellation: Annotated[
        str, option("NAME|FILE", f"{', '.join(CONSTELLATIONS)} or a file.", _SIGNAL)
    ] = "cube-split",
    users: Annotated[int | None, option("K", "Users, as in ncsim run.", _SIGNAL)] = None,
    coherence_time: Annotated[int | None, option("T", "Channel uses a block.", _SIGNAL)] = None,
    bits: Annotated[str | None, option("B", "Bits a symbol, of all users or of each.", _SIGNAL)] = None,
    precoder_type: Annotated[int, option("1|2", "The precoders that separate the users.", _SIGNAL)] = 1,
    constellation_axes: Annotated[
        str | None, option("AXES", "The file's axes, such as MT or KMT.", _SIGNAL)
    ] = None,
    constellation_variable: Annotated[
        str | None, option("NAME", "The array to take from it.", _SIGNAL)
    ] = None,
    antennas: Annotated[int | None, option("N", "By default, as many as Y_FILE has.", _CHANNEL)] = None,
    fading: Annotated[
        str | None, option("NAME", "uncorrelated (the default) or correlated.", _CHANNEL)
    ] = None,
    angles: Annotated[
        str | None, option("LIST", "Each user's angle in radians, if correlated.", _CHANNEL)
    ] = None,
    spacing: Annotated[float | None, option("X", "The antenna spacing in wavelengths.", _CHANNEL)] = None,
    spread_deg: Annotated[float | None, option("X", "The angular spread in degrees.", _CHANNEL)] = None,
    gains: Annotated[
        str | None, option("LIST", "The linear gain of all users, or of each.", _CHANNEL)
    ] = None,
    correlation: Annotated[str | None, option("FILE", "A file of correlation matrices.", _CHANNEL)] = None,
    correlation_axes: Annotated[str | None, option("AXES", "Its axes: KNN, NNK or NN.", _CHANNEL)] = None,
    correlation_variable: Annotated[
        str | None, option("NAME", "The array to take from it.", _CHANNEL)
    ] = None,
) -> None:
    """Detect your own received blocks, and write LLRs, posteriors or decisions."""
    check_destination(out, [y_file, constellation, correlation or y_file], overwrite)
    fading = fading and fading.lower()
    scattering = fading == "correlated" or spacing is not None or spread_deg is not None
    if scattering and correlation is None and angles is None:
        raise InputError("correlated fading needs your channel's --angles, or --correlation FILE")
    points = build_constellation(
        constellation,
        users=users,
        coherence_time=coherence_time,
        bits=None if bits is None else [checks.integer("bits", item) for item in as_list(bits)],
        precoder_type=precoder_type,
        axes=constellation_axes,
        variable=constellation_variable,
    )
    if antennas is None and correlation is None:
        with warnings.catch_warnings(action="ignore"):  # They come again when the blocks are read for use.
            blocks = load_blocks(y_file, variable=variable, axes=axes, coherence_time=points.coherence_time)
        antennas = blocks.shape[2]
    matrices = build_correlation(
        points.num_users,
        antennas=antennas,
        fading=fading,
        file=correlation,
        axes=correlation_axes,
        variable=correlation_variable,
        gains=None if gains is None else as_list(gains),
        angles=None if angles is None else as_list(angles),
        spacing=spacing,
        spread_deg=spread_deg,
    )
    result = detect_file(
        y_file,
        points,
        matrices,
        no=no,
        snr_db=snr,
        demapper=demapper,
        output=output.lower(),
        hard_out=hard_out,
        out=out,
        overwrite=overwrite,
        variable=variable,
        axes=axes,
        backend=backend.lower(),
        precision=precision.lower(),
    )
    name = OUTPUT_NAMES[output.lower(), hard_out][0]
    typer.echo(f"Wrote {name} {list(result.shape)} to {out}, for {points} and N={matrices.shape[1]}")
