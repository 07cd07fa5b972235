"""A chart as a pgfplots figure with its data, and as a MATLAB file."""

import io
import itertools
import re
import unicodedata
import warnings

import numpy as np

from ncsim.campaign.reporting import plots
from ncsim.campaign.reporting.charts import Chart, Line

_PREAMBLE = r"""% Compile this file with pdflatex, or load standalone and pgfplots in your paper and \input it.
% ncsim writes it anew with each report, so edit a copy. low and high are the ends of the 95% interval.
\documentclass{standalone}
\usepackage[T1]{fontenc}
\usepackage{lmodern}
\usepackage{pgfplots}
\pgfplotsset{compat=1.16}
\begin{document}
\begin{tikzpicture}
\pgfdeclareplotmark{bound}{\pgfpathmoveto{\pgfqpoint{-2.5pt}{0pt}}\pgfpathlineto{\pgfqpoint{2.5pt}{0pt}}
  \pgfpathmoveto{\pgfpointorigin}\pgfpathlineto{\pgfqpoint{0pt}{-7pt}}\pgfpathmoveto{\pgfqpoint{-2pt}{-4pt}}
  \pgfpathlineto{\pgfqpoint{0pt}{-7pt}}\pgfpathlineto{\pgfqpoint{2pt}{-4pt}}\pgfusepathqstroke}"""
_MARKS = {"": "none", "o": "*", "*": "star", "x": "x", "+": "+", "P": "oplus", "X": "otimes"}
_MARKS |= {"s": "square*", "^": "triangle*", "D": "diamond*", "p": "pentagon*", "h": "10-pointed star"}
_MARKS |= {"<": "halfsquare left*", ">": "halfsquare right*", "d": "halfdiamond*"}
_DASHES = {"-": "solid", "--": "dashed", ":": "densely dotted", "-.": "dashdotted"}
_SIGNS = {sign: rf"\{sign}" for sign in "#$%&_{}"} | {sign: f"{{{sign}}}" for sign in "[]<>|\"'`"}
_SIGNS |= {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "−": "$-$"}
_SIGNS |= {"≤": r"$\le$", "≥": r"$\ge$", "≈": r"$\approx$", "∞": r"$\infty$", "→": r"$\rightarrow$"}
_SIGNS |= {"λ": r"$\lambda$", "Λ": r"$\Lambda$"}
_GREEK = "αβγδεζηθικμνξπρστυφχψωΓΔΘΞΠΣΦΨΩ"
# What pdflatex reads from UTF-8 as it is.
_LATIN = re.compile("[ -~¡-ĥĨ-ķĹ-ľŁ-ňŊ-ťŨ-ž–—‘’“”…]")  # noqa: RUF001


def tex(chart: Chart, width_cm: float | None = None) -> bytes:
    """Return a LaTeX document of the chart alone."""
    width, height = (2.54 * inches for inches in plots.size(width_cm))
    (bottom, top), colours = chart.y_limits(), sorted({line.style["color"] for line in chart.lines})
    entries, ems = [line.label for line in chart.lines], (width - 1.6) * 28.45 / 7
    body = [
        text for line in chart.lines for text in (*_plots(chart, line, bottom, top), _entry(line.label, ems))
    ]
    if any(len(chart.bounds(line)) for line in chart.lines):
        entries.append(plots.BOUND_LABEL)
        body += [r"\addlegendimage{only marks, mark=bound}", _entry(entries[-1], ems)]
    if len(rings := chart.rings()):
        entries.append(chart.ring_label)
        body += [_table("only marks, mark=o, mark size=4pt, very thin", rings), _entry(entries[-1], ems)]
    x_name, y_name = (as_text(name).replace("Eb/N0", "$E_b/N_0$") for name in (chart.x_name, chart.y_name))
    step, columns = chart.tick_step(), plots.legend_columns(entries, ems)
    # TeX's numbers overflow far outside the axis, so points are drawn at most ten of its heights away.
    ends = np.log([bottom, top]) if chart.log else np.array([bottom, top])
    lowest, highest = ends + 10 * (ends - ends[::-1])
    options = [
        f"width={width:.2f}cm, height={0.8 * height:.2f}cm, font=\\footnotesize",
        f"title={{{as_text(chart.title)}}}, title style={{align=center, text width={width - 1.6:.2f}cm}}",
        f"xlabel={{{x_name}}}, enlarge x limits=0.05" + (f", xtick distance={step:g}" if step else ""),
        f"ylabel={{{y_name}}}, ylabel style={{align=center, text width={0.75 * height:.2f}cm}}",
        f"ymode={'log' if chart.log else 'normal'}, ymin={bottom:.6g}, ymax={top:.6g}, unbounded coords=jump",
        f"restrict y to domain*={lowest:.6g}:{highest:.6g}, clip limits=false",
        "grid=both, major grid style={black!15}, minor grid style={black!6}",
        f"legend columns={columns}, legend cell align=left, legend style={{column sep=2pt, cells={{align=left}}}}",
        r"legend style={at={(0.5,0)}, yshift=-1cm, anchor=north, draw=none, font=\scriptsize}",
    ]
    lines = [_PREAMBLE, *(rf"\definecolor{{c{c[1:]}}}{{HTML}}{{{c[1:]}}}" for c in colours)]
    lines += [r"\begin{axis}[", *(f"  {option}," for option in options), "]", *body]
    return "\n".join([*lines, r"\end{axis}", r"\end{tikzpicture}", r"\end{document}", ""]).encode()


def as_text(label: str) -> str:
    """Return what LaTeX prints as this very text."""

    def spell(sign: str) -> str:
        if sign in _SIGNS or _LATIN.match(sign):
            return _SIGNS.get(sign, sign)
        if sign in _GREEK:
            name = unicodedata.name(sign).split()[-1].lower()
            return f"$\\{name.title() if sign.isupper() else name}$"
        warnings.warn(f"pdflatex has no sign for {sign!r}, so the .tex file shows its code", stacklevel=2)
        return f"U+{ord(sign):04X}"

    spelled = "".join(map(spell, unicodedata.normalize("NFC", " ".join(label.split()))))
    return re.sub(r"([-,])(?=\1)", r"\1{}", spelled)  # Two of these would join into another sign.


def _plots(chart: Chart, line: Line, bottom: float, top: float) -> list[str]:
    style, found = line.style, []
    colour, dashes = "c" + style["color"][1:], style["linestyle"]
    # TeX's numbers overflow far outside the axis, so the bands end at its edges.
    low, high = np.clip([line.low, line.high], bottom, top)
    for known, group in itertools.groupby(range(len(low)), lambda i: chart.bands and not np.isnan(low[i])):
        if known:
            i = list(group)
            shade = "line width=4pt" if len(i) == 1 else f"draw=none, fill={colour}"
            outline = np.r_[np.c_[line.x, low][i], np.c_[line.x, high][i[::-1]]]
            found.append(_table(f"{colour}, {shade}, opacity=0.18, forget plot", outline))
    if len(bounds := chart.bounds(line)):
        found.append(_table(f"{colour}, only marks, mark=bound, forget plot", bounds))
    if dashes not in _DASHES:
        lengths = zip(itertools.cycle(("on", "off")), dashes[1])
        dashes = "dash pattern=" + " ".join(f"{state} {length}pt" for state, length in lengths)
    fill = "white" if style["markerfacecolor"] == "white" else colour
    looks = f"{colour}, semithick, {_DASHES.get(dashes, dashes)}, opacity={style.get('alpha', 1):.2g}, "
    looks += f"mark={_MARKS[style['marker']]}, mark size=1.6pt, mark options={{solid, fill={fill}}}"
    points = np.c_[line.x, chart.heights(line), line.low, line.high]
    # pgfplots drops a plot without points, and would give its label to the next one.
    drawn = rf"\addlegendimage{{{looks}}}" if np.isnan(points[:, 1]).all() else _table(looks, points)
    return [*found, drawn]


def _table(options: str, points: np.ndarray) -> str:
    rows = [("x", "y", "low", "high")[: points.shape[1]], *([f"{v:.6g}" for v in row] for row in points)]
    return "\n".join([rf"\addplot[{options}] table {{", *(" ".join(row) for row in rows), "};"])


def _entry(label: str, ems: float) -> str:
    """pgfplots breaks no entry by itself."""
    text = r"\\{}".join(map(as_text, plots.legend_entry(label, ems).split("\n")))
    return rf"\addlegendentry{{{text}}}"


def mat(chart: Chart) -> bytes:
    """Return a MATLAB file whose array ``curves`` has a struct for each line."""
    import scipy.io

    fields = ("label", "x", "y", "low", "high")
    curves = np.empty((1, len(chart.lines)), [(name, object) for name in fields])
    for index, line in enumerate(chart.lines):
        curves[0, index] = tuple(getattr(line, name) for name in fields)
    names = {"x_name": chart.x_name, "y_name": chart.y_name, "settings": chart.title}
    scipy.io.savemat(
        buffer := io.BytesIO(), {"curves": curves, "y_limits": chart.y_limits(), **names}, oned_as="column"
    )
    return buffer.getvalue()
