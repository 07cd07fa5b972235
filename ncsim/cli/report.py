"""``ncsim report``."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from ncsim import campaign
from ncsim.campaign.describing.settings import pairs
from ncsim.catalog.metrics import column_of, entry_of, shown
from ncsim.catalog.values import literal
from ncsim.cli import display
from ncsim.support import InputError

_COMPARISON = Path("results") / "comparison"
EXAMPLES = """ncsim report results/mine --at-ber 1e-3

ncsim report results/mine --limits --at-bler 0.01

ncsim report results/mine --axis antennas --at-ber 1e-3

ncsim report results/mine --overlay theirs.csv --format pdf,tex --width 8.8 --out figure"""


def _option(metavar: str, panel: str, text: str) -> Any:
    return typer.Option(metavar=metavar, rich_help_panel=panel, help=text)


def report(
    folders: Annotated[list[Path], typer.Argument(metavar="DIR", help="Folders that ncsim run wrote.")],
    at_ber: Annotated[
        float | None, _option("X", "Gains", "Give each curve's SNR, and the gains, at this bit error rate.")
    ] = None,
    at_ser: Annotated[float | None, _option("X", "Gains", "The same at this symbol error rate.")] = None,
    at_bler: Annotated[float | None, _option("X", "Gains", "The same at this packet error rate.")] = None,
    reference: Annotated[
        str | None, _option("CURVE", "Gains", "Give only the gains over this curve.")
    ] = None,
    axis: Annotated[
        str | None,
        _option(
            "KEY", "Figures", "snr, ebno, or a swept number such as antennas. Default: as the run drew it."
        ),
    ] = None,
    out: Annotated[
        Path | None,
        _option("DIR", "Options", f"Where to write. Default: the folder, or {_COMPARISON} for several."),
    ] = None,
    per_user: Annotated[
        bool, typer.Option("--per-user", help="Also show and plot each user's error rates, and cross those.")
    ] = False,
    overlay: Annotated[
        list[Path] | None,
        _option("FILE", "Figures", "Also draw the curves in this CSV file or AFF3CT table."),
    ] = None,
    format: Annotated[
        list[str] | None, _option("LIST", "Figures", "Any of png, pdf, svg, tex and mat. Default: png,pdf.")
    ] = None,
    no_bands: Annotated[
        bool,
        typer.Option("--no-bands", rich_help_panel="Figures", help="Leave out the shaded 95% intervals."),
    ] = False,
    width: Annotated[
        float | None, _option("CM", "Figures", "The width, such as 8.8 for a journal's column.")
    ] = None,
    table: Annotated[
        bool, typer.Option("--table", help="On a terminal, print every point beside the gains too.")
    ] = False,
    ylim: Annotated[
        str | None, _option("LOW,HIGH", "Figures", "The range of the error rates' axes, such as 1e-5,1.")
    ] = None,
    at: Annotated[
        list[str] | None, _option("METRIC=X", "Gains", "As --at-ber, for any metric, such as gmi=1.5.")
    ] = None,
    limits: Annotated[
        bool, typer.Option("--limits", help="Draw what is possible; with --at-bler, give the distances too.")
    ] = False,
) -> None:
    """Give tables, figures and gains in dB from stored runs."""
    from ncsim.campaign.reporting.store import MANIFEST

    results = campaign.load_results(*folders)
    levels = {name: x for name, x in (("ber", at_ber), ("ser", at_ser), ("bler", at_bler)) if x is not None}
    for name, text in pairs("level", at or (), "METRIC=X, such as gmi=1.5"):
        if levels.setdefault(column_of(name.strip()), literal(text)) != literal(text):
            raise InputError(f"{name} is given two levels: a report takes one for each metric")
    if reference is not None and not levels:
        raise InputError("--reference needs an error rate at which to compare: add --at-ber 1e-3")
    out = out or (folders[0] if len(folders) == 1 else _COMPARISON)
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
    decibels = results.axis(axis)
    for name, level in levels.items():
        gains, title = results.gains(level, name, decibels, reference), f"{shown(name)} {level:g}"
        display.print_gains(title, results.crossings(level, name, decibels), gains)
        if limits and entry_of(name).of_packets:
            display.print_distances(title, results.distances(level, name, decibels))
        if per_user and name in (users := results.per_user()).metrics:
            display.print_gains(f"{title}, by user", users.crossings(level, name, decibels))
    print(f"Wrote to {out}: {', '.join(path.name for path in paths)}")
