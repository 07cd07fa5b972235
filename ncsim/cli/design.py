"""``ncsim design``: write the points of all users, or one user's packing."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.console import Console
from rich.progress import Progress

from ncsim.catalog.values import literal
from ncsim.cli import display, option
from ncsim.cli.flags import add_flags
from ncsim.cli.interrupts import INTERRUPTED, stop_on_interrupt
from ncsim.constellations.distances import chordal, coherence, coherence_bound
from ncsim.constellations.labelling import bits_per_error
from ncsim.constellations.packing import check_size, optimized
from ncsim.designing import designer, starts
from ncsim.designing.objectives import OBJECTIVES
from ncsim.designing.request import CHANNEL_SETTINGS
from ncsim.designing.result import Design
from ncsim.files.writing import check_destination
from ncsim.support import InputError

EXAMPLES = """ncsim design --users 2 --coherence-time 4 --bits 4 --snr 3 --out mine.npz

ncsim design --dim 4 --bits 4 --out base.npz"""
_PACKING, _JOINT = "One user's packing", "All users together"
_COLUMNS = {
    "peak": "peak/mean",
    "min_energy": "least energy",
    "max_energy": "most energy",
    "within": "distance within",
    "between": "distance between",
}


def design(
    dim: Annotated[
        int | None, option("D", "The dimension: T - K + 1 for a base to precode.", _PACKING)
    ] = None,
    bits: Annotated[
        str | None, option("B", "Bits a symbol; of all users together, also of each (4,6).")
    ] = None,
    out: Annotated[
        Path | None,
        option(
            "FILE",
            "A .npz or .mat file; a packing may be .npy or .csv too.",
            show_default="design.npz, or optimized-DIMxPOINTS.npz",
        ),
    ] = None,
    seed: Annotated[int, option("S", "The seed of the search, and of random angles.")] = 0,
    restarts: Annotated[
        int | None, option("R", "Random starts.", _PACKING, show_default="200 for small sizes, down to 1")
    ] = None,
    cache: Annotated[
        bool,
        typer.Option(help="Take a shipped or cached result, and cache a new one.", rich_help_panel=_PACKING),
    ] = True,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace an existing file.")] = False,
    *,
    snr: Annotated[
        float | None, option("DB", "The SNR in dB to design for; with a code, its waterfall's.", _JOINT)
    ] = None,
    objective: Annotated[
        str | None,
        option("NAME", "bit-gmi (the default) for a coded link, or union-bound for uncoded use.", _JOINT),
    ] = None,
    demapper: Annotated[
        str | None, option("NAME", "What scores bit-gmi on held-out draws. Default: ep.", _JOINT)
    ] = None,
    start: Annotated[
        list[str] | None,
        option("LIST", f"Families or files. Default: {','.join(starts.DEFAULT_STARTS)}.", _JOINT),
    ] = None,
    steps: Annotated[
        int | None, option("I", "Gradient steps. Default: a few minutes' worth at most.", _JOINT)
    ] = None,
    equal_energy: Annotated[
        bool, typer.Option("--equal-energy", help="Give every point the same energy.", rich_help_panel=_JOINT)
    ] = False,
    max_peak: Annotated[
        float | None, option("X", "The most power in a channel use, over the mean: a ratio, not dB.", _JOINT)
    ] = None,
    **flags: Any,
) -> None:
    """Design the points of all users for a channel (--snr), or pack one user's lines far apart (--dim)."""
    flags |= {
        "snr": snr,
        "objective": objective,
        "demapper": demapper,
        "start": start or None,
        "steps": steps,
    }
    flags |= {"equal_energy": equal_energy or None, "max_peak": max_peak}
    joint = {name: value for name, value in flags.items() if value is not None}
    packing = ["dim"] * (dim is not None) + ["restarts"] * (restarts is not None) + ["no-cache"] * (not cache)
    if packing and joint:
        raise InputError(
            f"--{packing[0]} belongs to one user's packing, and --{next(iter(joint)).replace('_', '-')} to a design "
            "of all users: give the flags of one kind"
        )
    if snr is not None:
        _design_together(out, overwrite, bits=bits, seed=seed, **joint)
    elif dim is not None and bits is not None:
        _pack(*check_size(dim, literal(str(bits))), out, seed, restarts, cache, overwrite)
    else:
        raise InputError(
            "give --snr to design all users together, or --dim and --bits for one user's packing"
        )


add_flags(design, ("users", "coherence_time", *CHANNEL_SETTINGS))


def _bar() -> Progress:
    console = Console(stderr=True)
    return Progress(console=console, transient=True, disable=not console.is_terminal)


def _design_together(out: Path | None, overwrite: bool, **settings: Any) -> None:
    inputs = [*starts.listed(settings.get("start", starts.DEFAULT_STARTS)), settings.get("correlation")]
    out = check_destination(
        out or "design.npz", [name for name in inputs if isinstance(name, str)], overwrite
    )
    if out.suffix.lower() not in (".npz", ".mat"):
        raise InputError(
            f"a {out.suffix} file cannot hold every design: write {out.with_suffix('.npz')} or .mat"
        )
    with stop_on_interrupt() as stop, _bar() as bar:
        task = bar.add_task("Scoring the starts", total=None)

        def show(done: int, total: int, best: float) -> None:
            bar.update(task, completed=done, total=total, description=f"Training, best {best:.4g}")
            if bar.disable and 10 * done // total > 10 * (done - 1) // total:
                print(f"Step {done} of {total}, best {best:.4g}", file=sys.stderr, flush=True)
            if stop.is_set():
                raise KeyboardInterrupt

        found = designer.design(progress=show, **settings)
        found.save(out)
    _report(found, out)
    if not found.complete:
        print(f"Stopped early. To go on from there, give --start {out} and another --out.")
        raise typer.Exit(INTERRUPTED)


def _report(found: Design, out: Path) -> None:
    text = found.table[list(_COLUMNS)].map("{:.3f}".format).replace("nan", "").rename(columns=_COLUMNS)
    values = zip(found.table[found.objective], found.table["margin"], strict=True)
    text.insert(0, found.objective, [f"{value:.4g} ± {margin:.1g}" for value, margin in values])
    display.print_table(text.reset_index(names="points"))
    print(
        f"The objective is {OBJECTIVES[found.objective].unit}, on held-out draws. By user: "
        f"{', '.join(f'{value:.3g}' for value in found.by_user)}\n"
        "The peak is the power of one channel use. Distances are the least chordal ones, within and between users.\n"
        f"Wrote {found}, {found.steps} steps from {found.start}, to {out}"
    )


def _pack(
    dim: int, bits: int, out: Path | None, seed: int, restarts: int | None, cache: bool, overwrite: bool
) -> None:
    out = check_destination(out or f"optimized-{dim}x{2**bits}.npz", overwrite=overwrite)
    with _bar() as bar:
        task = bar.add_task("Packing", total=None)

        def show(done: int, total: int, best: float) -> None:
            stage = "Packing" if done < total - 1 else "Labelling"
            bar.update(task, completed=done, total=total, description=f"{stage}, coherence {best:.6f}")

        constellation = optimized(dim, bits, seed, restarts=restarts, cache=cache, progress=show)
    constellation.save(out)
    overlap = coherence(constellation)
    typer.echo(
        f"Wrote {2**bits} points in C^{dim} to {out}\n"
        f"Coherence: {overlap:.6f} (lower bound {coherence_bound(dim, 2**bits):.6f})\n"
        f"Minimum chordal distance: {chordal(overlap):.6f}\n"
        f"Wrong bits in a wrong symbol: {bits_per_error(constellation.points[0]):.2f} "
        f"(random labels: {bits / 2 / (1 - 2.0**-bits):.2f})"
    )
