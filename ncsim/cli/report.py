"""``ncsim report``."""

from pathlib import Path
from typing import Annotated

import typer

from ncsim import campaign
from ncsim.cli import display
from ncsim.support import InputError

_COMPARISON = Path("results") / "comparison"


def report(
    folders: Annotated[list[Path], typer.Argument(metavar="DIR...", help="Folders that ncsim run wrote.")],
    at_ber: Annotated[
        float | None, typer.Option(help="Give each curve's SNR, and the gains, at this BER.")
    ] = None,
    at_ser: Annotated[float | None, typer.Option(help="The same at this symbol error rate.")] = None,
    at_bler: Annotated[float | None, typer.Option(help="The same at this packet error rate.")] = None,
    reference: Annotated[str | None, typer.Option(help="Give only the gains over this curve.")] = None,
    axis: Annotated[str | None, typer.Option(help="snr or ebno. Default: as the points were given.")] = None,
    out: Annotated[
        Path | None, typer.Option(help=f"Where to write. Default: the folder, or {_COMPARISON} for several.")
    ] = None,
    per_user: Annotated[
        bool, typer.Option("--per-user", help="Also show and plot each user's error rates, and cross those.")
    ] = False,
) -> None:
    """Give tables, plots and gains in dB from stored runs."""
    from ncsim.campaign.reporting.results import write_csv
    from ncsim.campaign.reporting.store import MANIFEST

    results = campaign.load_results(*folders)
    levels = {name: x for name, x in (("ber", at_ber), ("ser", at_ser), ("bler", at_bler)) if x is not None}
    found = {
        metric: (results.crossings(level, metric, axis), results.gains(level, metric, axis, reference))
        for metric, level in levels.items()
    }
    by_user = {
        metric: results.per_user().crossings(level, metric, axis)
        for metric, level in levels.items()
        if per_user
    }
    if reference is not None and not levels:
        raise InputError("--reference needs an error rate at which to compare: add --at-ber 1e-3")
    out = out or (folders[0] if len(folders) == 1 else _COMPARISON)
    if (out / MANIFEST).exists() and {folder.resolve() for folder in folders} != {out.resolve()}:
        raise InputError(f"{out} holds a run, whose table and plots this would replace: take another --out")
    results.axis(axis)

    display.print_results(results, per_user)
    for metric, (crossings, gains) in found.items():
        display.print_gains(f"{metric.upper()} {levels[metric]:g}", crossings, gains)
    paths = results.save(out, axis, per_user)
    for metric, tables in found.items():
        for name, frame in zip(("crossings", "gains"), tables, strict=True):
            paths.append(out / f"{metric}_{name}.csv")
            write_csv(paths[-1], frame.assign(**{metric: levels[metric]}))
    for metric, crossings in by_user.items():
        display.print_gains(f"{metric.upper()} {levels[metric]:g}, by user", crossings, crossings[:0])
        paths.append(out / f"{metric}_users_crossings.csv")
        write_csv(paths[-1], crossings.assign(**{metric: levels[metric]}))
    print(f"Wrote to {out}: {', '.join(path.name for path in paths)}")
