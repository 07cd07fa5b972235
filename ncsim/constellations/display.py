"""A picture and a notebook summary of a constellation."""

import base64
import io

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ncsim.constellations.geometry import chordal, directions, nearest_overlaps, signal_space
from ncsim.support.drawing import own_style

# The histogram takes the distances from this many evenly spaced points to all others.
_MAX_HISTOGRAM_ROWS = 256


class _NotebookFigure(Figure):
    """A figure that a notebook shows even if pyplot was never imported."""

    @own_style()
    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png", dpi=90)
        return picture.getvalue()


@own_style()
def plot(users: list[np.ndarray]) -> _NotebookFigure:
    """Return the figure of :meth:`Constellation.plot`. It leaves pyplot's state alone."""
    figure = _NotebookFigure(figsize=(7.5, 2.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    energy = [np.mean(np.abs(user) ** 2, axis=0) for user in users]
    figure.colorbar(left.imshow(energy, vmin=0, cmap="Blues", aspect="auto"), label="Mean energy")
    left.set(xlabel="Channel use", ylabel="User")
    for axis in (left.xaxis, left.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))

    edges = np.linspace(0, 1, 51)
    for k, user in enumerate(users):
        lines = directions(user)
        rows = np.arange(0, len(lines), -(-len(lines) // _MAX_HISTOGRAM_ROWS))
        distances = chordal(np.abs(lines[rows] @ lines.conj().T))[rows[:, None] != np.arange(len(lines))]
        right.stairs(np.histogram(distances, edges)[0] / len(distances), edges, label=f"User {k}")
    right.set(xlabel="Chordal distance within a user", ylabel="Share of pairs", yscale="log")
    if len(users) > 1:
        right.legend(fontsize="x-small", ncols=-(-len(users) // 8), loc="upper left")
    return figure


def html(users: list[np.ndarray], title: str) -> str:
    """Return a table with a row for each user, and the picture."""
    rows = [("User", "Points", "Bits", "Dimension", "Coherence", "Min. chordal distance")]
    for k, user in enumerate(users):
        overlap, dim = nearest_overlaps(user).max(), signal_space(user)[1]
        bits = f"{np.log2(len(user)):.3g}"
        rows.append((str(k), str(len(user)), bits, str(dim), f"{overlap:.6f}", f"{chordal(overlap):.6f}"))
    table = "".join(
        "<tr>" + "".join(f"<td>{cell}</td>" if index else f"<th>{cell}</th>" for cell in row) + "</tr>"
        for index, row in enumerate(rows)
    )
    source = f"data:image/png;base64,{base64.b64encode(plot(users)._repr_png_()).decode()}"
    return (
        f"<div><code>{title}</code><table>{table}</table>"
        f'<img src="{source}" alt="Energy in each channel use, and distances between points"></div>'
    )
