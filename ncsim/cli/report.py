"""``ncsim report``."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from ncsim import campaign
from ncsim.campaign.describing import settings
from ncsim.cli import display, option
from ncsim.support import InputError

_COMPARISON = Path("results") / "comparison"
EXAMPLES = """ncsim report results/mine --at-ber 1e-3

ncsim report results/mine --limits --at-bler 0.01

ncsim report results/mine results/yours --pool --without POCIS --rename EP=Proposed

ncsim report results/mine --axis antennas --at-ber 1e-3

ncsim report results/mine --overlay theirs.csv --format pdf,tex --width 8.8 --out figure"""


def _renaming(results: "campaign.Results", text: str) -> tuple[str, str]:
    """Labels hold signs of equality too, so this takes the longest start that names a curve."""
    splits = [(text[:i].strip(), text[i + 1 :]) for i in reversed(range(len(text))) if text[i] == "="]
    if not splits:
        raise InputError(f"write each rename as OLD=NEW, such as EP=Proposed; got {text!r}")
    return next((split for split in splits if results.has_name(split[0])), splits[0])


def report(
    folders: Annotated[list[Path], typer.Argument(metavar="DIR", help="Folders that ncsim run wrote.")],
    at_ber: Annotated[
        float | None, option("X", "Give each curve's SNR, and the gains, at this bit error rate.", "Gains")
    ] = None,
    at_ser: Annotated[float | None, option("X", "The same at this symbol error rate.", "Gains")] = None,
    at_bler: Annotated[float | None, option("X", "The same at this packet error rate.", "Gains")] = None,
    reference: Annotated[str | None, option("CURVE", "Give only the gains over this curve.", "Gains")] = None,
    axis: Annotated[
        str | None,
        option(
            "KEY", "snr, ebno, or a swept number such as antennas. Default: as the run drew it.", "Figures"
        ),
    ] = None,
    out: Annotated[
        Path | None,
        option("DIR", f"Where to write. Default: a folder shown whole, else {_COMPARISON}."),
    ] = None,
    per_user: Annotated[
        bool, typer.Option("--per-user", help="Also show and plot each user's error rates, and cross those.")
    ] = False,
    overlay: Annotated[
        list[Path] | None,
        option("FILE", "Also draw the curves in this CSV file or AFF3CT table.", "Figures"),
    ] = None,
    format: Annotated[
        list[str] | None, option("LIST", "Any of png, pdf, svg, tex and mat. Default: png,pdf.", "Figures")
    ] = None,
    no_bands: Annotated[
        bool,
        typer.Option("--no-bands", rich_help_panel="Figures", help="Leave out the shaded 95% intervals."),
    ] = False,
    width: Annotated[
        float | None, option("CM", "The width, such as 8.8 for a journal's column.", "Figures")
    ] = None,
    table: Annotated[
        bool, typer.Option("--table", help="On a terminal, print every point beside the gains too.")
    ] = False,
    ylim: Annotated[
        str | None, option("LOW,HIGH", "The range of the error rates' axes, such as 1e-5,1.", "Figures")
    ] = None,
    at: Annotated[
        list[str] | None, option("METRIC=X", "As --at-ber, for any metric, such as gmi=1.5.", "Gains")
    ] = None,
    limits: Annotated[
        bool, typer.Option("--limits", help="Draw what is possible; with --at-bler, give the distances too.")
    ] = False,
    pool: Annotated[
        bool, typer.Option("--pool", rich_help_panel="Curves", help="Add the counts of different seeds.")
    ] = False,
    only: Annotated[
        list[str] | None, option("PATTERN", "Keep only these curves, such as EP, N=4 or 'EP*'.", "Curves")
    ] = None,
    without: Annotated[list[str] | None, option("PATTERN", "Leave these curves out.", "Curves")] = None,
    rename: Annotated[
        list[str] | None, option("OLD=NEW", "Replace a label, or an entry between its commas.", "Curves")
    ] = None,
) -> None:
    """Give tables, figures and gains in dB from stored runs."""
    from ncsim.campaign.reporting.store import MANIFEST

    results = campaign.load_results(*folders).select(only or (), without or ())
    results = results.pool() if pool else results
    results = results.rename(dict(_renaming(results, text) for text in rename or ()))
    rates = (("ber", at_ber), ("ser", at_ser), ("bler", at_bler))
    levels = settings.levels("level", [*(f"{name}={x}" for name, x in rates if x is not None), *(at or ())])
    if reference is not None and not levels:
        raise InputError("--reference needs an error rate at which to compare: add --at-ber 1e-3")
    out = out or (_COMPARISON if len(folders) > 1 or pool or only or without or rename else folders[0])
    if (out / MANIFEST).exists() and {folder.resolve() for folder in folders} != {out.resolve()}:
        raise InputError(f"{out} holds a run, whose table and plots this would replace: take another --out")
    paths = results.save(
        out,
        axis,
        per_user,
        formats=",".join(format or ["png,pdf"]),
        levels=levels,
        reference=reference,
        overlay=overlay or (),
        bands=not no_bands,
        width_cm=width,
        ylim=ylim,
        limits=limits,
    )

    if table or not levels or not sys.stdout.isatty():
        display.print_results(results, per_user, levels)
    for name, level in levels.items():
        display.print_crossings(results, name, level, per_user, axis, reference, limits)
    print(f"Wrote to {out}: {', '.join(path.name for path in paths)}")
