"""Tables and plots."""

import csv

import numpy as np
import pytest

from ncsim.campaign import Results, load_results, run
from ncsim.campaign.reporting import plots
from tests.campaign.stand_in import experiment, simulate

CONTRACT = "demapper snr_db ebno_db frames bits bit_errors ber ber_low ber_high packets packet_errors bler"
CONTRACT += " symbols symbol_errors ser"


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.parametrize("snr", [None, "0", "40"], ids=["empty", "one point", "error-free"])
def test_degenerate_results_draw(tmp_path, snr):
    results = run(experiment(demapper="ep", snr=snr), simulate=simulate) if snr else Results([])
    for metric in plots.AXIS_NAMES:
        results.plot(metric, plots.new_axes())
    ax = results.plot(ax=plots.new_axes())
    assert plots.render(ax, "png").startswith(b"\x89PNG")
    assert plots.render(ax, "pdf").startswith(b"%PDF")
    assert set(CONTRACT.split()) <= set(results.to_dataframe())
    assert results.gains().empty
    assert "<table" in results._repr_html_()


def test_an_error_free_point_is_drawn_as_its_upper_bound():
    results = run(experiment(demapper="ep", snr="0,2,40"), simulate=simulate)
    ax, last = results.plot(ax=plots.new_axes()), results.to_dataframe().iloc[-1]
    bound, (band,) = ax.lines[0], ax.collections
    assert [40, last.ber_high] in band.get_paths()[0].vertices.tolist()
    assert "no errors" in legend(ax)[-1]
    assert bound.get_xydata().tolist() == [[40, last.ber_high]]
    assert last.ber == last.ber_low == 0 < last.ber_high
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_yscale()) == ("SNR (dB)", "Bit error rate", "log")


def test_points_given_as_ebno_are_drawn_as_ebno():
    ax = run(experiment(snr=None, ebno="7,8"), simulate=simulate).plot(ax=plots.new_axes())
    assert "E_b" in ax.get_xlabel()
    assert ax.lines[0].get_xdata().tolist() == [7, 8]


def test_a_demapper_keeps_its_colour_and_marker_in_any_company():
    def looks(**changes):
        ax = run(experiment(snr=0, **changes), simulate=simulate).plot(ax=plots.new_axes())
        return {
            label: (line.get_color(), line.get_marker())
            for label, line in zip(legend(ax), ax.lines, strict=True)
        }

    pair, swept = looks(), looks(demapper="mmse-sia", sweep="antennas=4,8")
    assert swept == {"MMSE-SIA, N=4": pair["MMSE-SIA"], "MMSE-SIA, N=8": pair["MMSE-SIA"]}
    assert all(a != b for a, b in zip(pair["EP"], pair["MMSE-SIA"], strict=True))


def test_labels_stay_text(tmp_path):
    labels = ["=1+1", r"_cost $\oops{ $", '<b>"a", b</b>']
    tables = [
        {"demapper": name, "label": text}
        for name, text in zip(("ep", "mmse-sia", "pocis"), labels, strict=True)
    ]
    results = run(experiment(snr=0, curve=tables), tmp_path, simulate=simulate)
    assert legend(results.plot(ax=plots.new_axes())) == labels == load_results(tmp_path).labels
    with (tmp_path / "results.csv").open(newline="") as file:
        assert [row["label"] for row in csv.DictReader(file)] == ["'=1+1", *labels[1:]]
    assert "<b>" not in results._repr_html_()


@pytest.mark.usefixtures("no_pictures")
def test_several_folders_are_told_apart(tmp_path):
    for name, antennas in (("a", 4), ("b", 4), ("c", 8)):
        run(experiment(demapper="ep", antennas=antennas, snr=0), tmp_path / name, simulate=simulate)
    results = load_results(*(tmp_path / name for name in "abca"))
    assert results.labels == ["EP, N=4 (a)", "EP, N=4 (b)", "EP, N=8"]


def test_the_summary_gives_each_row_its_own_interval():
    results = run(experiment(), simulate=simulate)
    ends = [[float(end) for end in text.split(" to ")] for text in results.summary()["95% interval"]]
    np.testing.assert_allclose(ends, results.to_dataframe()[["ber_low", "ber_high"]], rtol=5e-3)


def test_a_label_is_extended_only_by_what_tells_its_curves_apart():
    tables = [{"demapper": "ep", "label": "Mine"}, {"demapper": "pocis", "label": "Other", "antennas": 5}]
    asked = experiment(demapper="ep", snr=0, curve=tables, sweep="antennas=4,8")
    assert run(asked, simulate=simulate).labels == ["Mine, N=4", "Other", "Mine, N=8"]


@pytest.mark.parametrize(
    ("sweep", "snr", "step"),
    [("seed=0", "-2:2:16", 2), ("seed=0:19", "0:3:12", 3), ("seed=0", "0:0.25:1", 0.25)],
)
def test_the_legend_covers_nothing_and_ticks_lie_on_the_grid(sweep, snr, step):
    ax = run(experiment(snr=snr, sweep=sweep, target_ber=0, max_frames=8), simulate=simulate).plot(
        ax=plots.new_axes()
    )
    ax.figure.draw_without_rendering()
    box = ax.get_legend().get_window_extent()
    assert box.y1 < ax.xaxis.label.get_window_extent().y0
    assert all(ax.figure.bbox.contains(*corner) for corner in box.corners())
    assert ax.get_window_extent().height > 3 * ax.figure.dpi
    assert not np.any(ax.get_xticks() % step)
