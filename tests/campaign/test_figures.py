"""Swept axes, goodput, overlays, and the files for a paper."""

import re
import xml.etree.ElementTree

import matplotlib
import numpy as np
import pandas as pd
import pytest
import scipy.io
from scipy import stats

from ncsim import InputError, cube_split
from ncsim.campaign import Results, load_results, run
from ncsim.campaign.reporting import exports, figures, plots, swept
from ncsim.campaign.reporting.tally import BY_USER
from ncsim.campaign.running.schedule import Outcome
from tests.campaign.stand_in import experiment, simulate, true_crossing


def shifted(job, unit):
    """Each doubling of the antennas gains 2 dB."""
    gain = 2 * np.log2(job.info.scenario["antennas"] / 4)
    return simulate(job, unit._replace(snr_db=unit.snr_db + gain))._replace(unit=unit)


def measure(out=None, **changes):
    return run(experiment(**{"max_frames": 64, "target_ber": 0} | changes), out, simulate=shifted)


def drawn(results, *arguments, **keywords):
    ax = results.plot(*arguments, ax=plots.new_axes(), **keywords)
    return {line.get_label(): line.get_xydata().T.tolist() for line in ax.lines if line.get_label()[0] != "_"}


def tex_tables(text):
    """Return the table that each entry of the legend follows."""
    found = re.findall(r"table \{\nx y low high\n([^}]*)\};\n\\addlegendentry\{(.*)\}", text)
    return {label: np.loadtxt(rows.splitlines(), ndmin=2) for rows, label in found}


def test_a_run_with_one_snr_is_drawn_over_its_sweep(tmp_path, monkeypatch):
    monkeypatch.setattr(plots, "render", lambda ax, kind: f"{ax.get_xlabel()}; {ax.get_title()}".encode())
    results = measure(tmp_path, snr=0, sweep="antennas=8,3,4")
    assert re.match("Receive antennas N; T=6, K=3, B=4, .* SNR 0 dB", (tmp_path / "ber.png").read_text())
    rows = results.to_dataframe().sort_values("antennas")
    wanted = {name: [[3, 4, 8], list(rows[rows.demapper == name.lower()].ber)] for name in ("EP", "MMSE-SIA")}
    assert drawn(results, x="antennas") == drawn(results, x="N") == wanted
    assert results.axes() == ("snr_db", "antennas")
    assert results.axes("snr") == measure(snr="0,1", sweep="antennas=4,8").axes() == ("snr_db", None)
    assert measure(snr=0, sweep=["antennas=4,8", "seed=1,2"]).axes() == ("snr_db", None)


@pytest.mark.parametrize(
    ("settings", "axis", "labels", "x"),
    [
        ({"sweep": "num_iter=2,6,9"}, "num-iter", ["EP"], [2, 6, 9]),
        ({"sweep": "num_iter=2,6", "demapper": "ep(damping=0.5)"}, "num_iter", ["EP (damping=0.5)"], [2, 6]),
        ({"sweep": "damping=0.5,1", "demapper": "ep(num_iter=2)"}, "damping", ["EP (num_iter=2)"], [0.5, 1]),
        ({"sweep": "speed_kmh=3,30,250", "channel": "tdl-c"}, "speed_kmh", ["EP"], [3, 30, 250]),
        ({"sweep": "list_size=2,8", "code": "polar"}, "code.list_size", ["EP"], [2, 8]),
        ({"sweep": "assume.noise-db=-3,0,3"}, "assume.noise-db", ["EP"], [-3, 0, 3]),
        ({"sweep": "bits=3,4"}, "bits,ebno", ["EP"], [3, 4]),
        ({"sweep": "info-bits=40,80", "code": "ldpc"}, "info-bits", ["EP"], [40, 80]),
        ({"sweep": "coherence-time=4,5", "constellation": "pilot", "bits": None}, "T", ["EP"], [4, 5]),
        ({"sweep": ["antennas=4,8", "code=turbo,none"]}, "antennas", ["EP, turbo", "EP, uncoded"], [4, 8]),
        ({"sweep": "antennas=4,8", "snr": "0,1"}, "antennas", ["EP, SNR 0 dB", "EP, SNR 1 dB"], [4, 8]),
        (
            {"sweep": ["info-bits=40,80", "codeword-bits=120,160"], "code": "ldpc"},
            "info-bits",
            ["EP, codeword bits=120", "EP, codeword bits=160"],
            [40, 80],
        ),
    ],
)
def test_any_swept_number_is_an_axis(settings, axis, labels, x):
    lines = drawn(measure(**{"demapper": "ep", "snr": 0} | settings), x=axis)
    assert {label: line[0] for label, line in lines.items()} == dict.fromkeys(labels, x)


@pytest.mark.parametrize(
    ("key", "settings", "title"),
    [
        ("assume.gains", {}, "Assumed gain (linear)"),
        ("assume.spread-deg", {"fading": "correlated"}, "Assumed angular spread (degrees)"),
        ("assume.spacing", {"fading": "correlated"}, "Assumed antenna spacing (wavelengths)"),
        ("assume.angles", {"fading": "correlated", "users": 1}, "Assumed angle (radians)"),
        ("assume.speed_kmh", {"channel": "tdl-c"}, "Assumed speed (km/h)"),
        ("assume.carrier_ghz", {"channel": "tdl-c"}, "Assumed carrier frequency (GHz)"),
        ("list_size", {"code": "polar"}, "List size of the code"),
    ],
)
def test_an_assumed_number_is_an_axis_with_a_title_in_words(key, settings, title):
    chart = figures.chart(measure(demapper="ep", snr=0, sweep={key: [1, 2, 4]}, **settings), "ber", key)
    assert (chart.x_name, [(line.label, list(line.x)) for line in chart.lines]) == (
        title,
        [("EP", [1, 2, 4])],
    )


def test_a_curve_without_the_number_is_a_level():
    results = measure(demapper="ep,genie", snr=0, sweep="num_iter=2,4,9")
    level = results.to_dataframe().set_index("label").ber["Genie"]
    assert drawn(results, x="num_iter")["Genie"] == [[2, 9], [level, level]]


@pytest.mark.usefixtures("no_pictures")
def test_folders_join_into_a_line_only_if_nothing_else_differs(tmp_path):
    for name, changes in {
        "a": {},
        "b": {"antennas": 8},
        "c": {"antennas": 6, "code": "ldpc"},
        "d": {},
    }.items():
        measure(tmp_path / name, demapper="ep", snr=0, **changes)

    def lines(names):
        found = drawn(load_results(*(tmp_path / name for name in names)), x="antennas")
        return {label: line[0] for label, line in found.items()}

    assert lines("abc") == {"EP, turbo": [4, 8], "EP, ldpc": [6]}
    for names in ("ac", "abd"):
        with pytest.raises(InputError, match="differ in that number alone"):
            lines(names)


def test_versions_of_a_part_and_earlier_counts_stay_off_the_line():
    four, eight = (curve.info for curve in experiment(demapper="ep", sweep="antennas=4,8").curves)
    edited, old = eight.model_copy(update={"source": "other"}), eight.model_copy(update={"outdated": True})
    assert swept.lines([eight, four, old], ["a"] * 3, "antennas") == [[1, 0], [2]]
    assert swept.lines([four, edited], ["a", "b"], "antennas") == [[0], [1]]


@pytest.mark.parametrize("axis", ["antennas", "antennas,ebno"])
def test_the_snr_that_is_needed_over_a_sweep(axis):
    results = measure(snr="-4:1:8", sweep="antennas=2,4,16", max_frames=20_000, target_errors=400)
    found = results.crossings(2e-3, x=axis)
    offset = results.curves[0].info.ebno_minus_snr_db * ("ebno" in axis)
    for name, (x, y) in drawn(results, "ber", x=axis, level=2e-3).items():
        rows = found[found.label.str.startswith(name)]
        assert x == list(rows.antennas) == [2, 4, 16]
        truth = true_crossing(name.lower(), 2e-3) + offset + np.array([2, 0, -4])
        assert np.all(np.abs(y - truth) < rows.high - rows.low)


def by_user(job, unit):
    failed = np.random.default_rng([unit.first_frame]).random((unit.frames, 3)) < [0.1, 0.3, 0.8]
    own = {name: failed.astype(int) for name in ("packet_errors", "bit_errors", "symbol_errors")}
    return Outcome(
        unit, {k: v.sum(axis=1) for k, v in own.items()} | {BY_USER + k: v for k, v in own.items()}, 0
    )


@pytest.mark.parametrize(
    ("settings", "each"),
    [({}, [1008 / 759 / 6] * 3), ({"code": "none", "bits": "2,3,7"}, [2 / 6, 3 / 6, 7 / 6])],
)
def test_goodput_counts_the_bits_of_whole_packets(settings, each):
    results = run(experiment(demapper="ep", snr=0, target_errors=0, **settings), simulate=by_user)
    (row,), users = results.to_dataframe().itertuples(), results.per_user().to_dataframe()
    delivered = (users.packets - users.packet_errors) / users.packets * each
    np.testing.assert_allclose([*users.goodput, row.goodput], [*delivered, delivered.sum()])
    assert row.goodput_low < np.dot(each, [0.9, 0.7, 0.2]) < row.goodput_high < 1.25 * row.goodput_low
    interval = stats.binomtest(500 - users.packet_errors[2], 500).proportion_ci()
    assert (users.goodput_low[2], users.goodput_high[2]) == pytest.approx(np.multiply(interval, each[2]))
    assert drawn(results, "goodput") == {"EP": [[0], [row.goodput]]}


def test_each_user_has_a_line_over_a_sweep():
    results = run(experiment(demapper="ep", snr=0, sweep="antennas=4,8"), simulate=by_user).per_user()
    rows = results.to_dataframe()
    assert drawn(results, x="antennas") == {
        f"EP, user {user}": [[4, 8], list(rows[rows.user == user].ber)] for user in range(3)
    }


def test_the_curves_stay_in_a_legend_that_the_user_makes():
    tables = [{"demapper": "ep", "label": "_a $1 $2"}, {"demapper": "pocis"}]
    ax = measure(demapper="ep", curve=tables, snr="0,1").plot(ax=plots.new_axes())
    ax.semilogy([0, 1], [0.1, 0.01], label="Reference")
    assert [text.get_text() for text in ax.legend().get_texts()] == [
        "\u200b_a \\$1 \\$2",
        "POCIS",
        "Reference",
    ]


def test_what_the_user_has_drawn_stays_in_view_and_in_the_legend():
    ax = plots.new_axes()
    ax.plot([0, 1], [0.1, 1e-9], label="Reference")
    measure(demapper="ep", snr="0,1").plot(ax=ax)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["Reference", "EP"]
    assert ax.get_ylim() == (1e-9, 1)


def test_no_two_variants_look_alike():
    ax = measure(demapper="ep", snr=0, sweep="seed=0:11").plot(ax=plots.new_axes())
    assert len({(line.get_marker(), line.get_markerfacecolor()) for line in ax.lines}) == 12


def test_an_overlay_goes_to_the_plot_of_its_metric_and_widens_it(tmp_path):
    (path := tmp_path / "theirs.csv").write_text("SNR;BER EP;FER ML\n0;0,1;1,003\n9;2e-5;\n")
    results = measure(demapper="ep", snr="0,1")
    with pytest.warns(UserWarning, match="no curve of the SER"):
        assert list(drawn(results, "ser", overlay=path)) == ["EP"]
    assert drawn(results, "bler", overlay=[path])["ML"] == [[0], [1]]  # A digitiser does not clip.
    assert drawn(results, "ber", overlay=path)["EP (theirs)"] == [[0, 9], [0.1, 2e-5]]
    assert results.plot(ax=plots.new_axes(), overlay=path).get_ylim()[0] < 2e-5


def test_a_curve_of_theory_does_not_flatten_the_run(tmp_path):
    (path := tmp_path / "theirs.csv").write_text("SNR,ber_theory\n0,0.08\n20,1e-45\n")
    results = measure(demapper="ep", snr="0,1")
    own = results.plot(ax=plots.new_axes()).get_ylim()[0]
    with pytest.warns(UserWarning, match=r"'theory' of .*theirs.csv leaves the plot .* --ylim"):
        assert results.plot(ax=plots.new_axes(), overlay=path).get_ylim() == (own / 100, 1)
    assert results.plot(ax=plots.new_axes(), overlay=path, ylim=(1e-50, 0.5)).get_ylim() == (1e-50, 0.5)
    assert results.plot("goodput", plots.new_axes(), ylim=(0, 3)).get_ylim() == (0, 3)


def test_a_long_label_is_broken_in_latex():
    label = "POCIS (num_iter=2), tdl-c(delay_spread_ns=1000, speed_kmh=250), Eb/N0 6 dB"
    chart = figures.chart(measure(demapper="ep", label=label, snr=0), "ber", None)
    (entry,) = tex_tables(exports.tex(chart, 8.8).decode())
    lines = entry.replace(r"\_", "_").split(r"\\{}")
    assert " ".join(lines) == label
    assert max(map(len, lines)) <= 46  # What pdflatex fits under the axes.
    assert list(tex_tables(exports.tex(chart, 30).decode())) == [exports.as_text(label)]


@pytest.mark.usefixtures("no_pictures")
def test_a_table_of_ncsim_is_an_overlay(tmp_path):
    theirs = measure(tmp_path, demapper="pocis", snr="0,1", sweep="antennas=4,8")
    for metric in ("ber", "goodput"):
        lines = drawn(measure(demapper="ep", snr=0), metric, overlay=tmp_path / "results.csv")
        assert lines == {"EP": lines["EP"]} | drawn(theirs, metric)


def test_every_format_holds_the_table(tmp_path):
    results = measure(snr="0,2,40")
    results.save(tmp_path, formats="svg,TEX,.mat,pdf", metrics=["ber"], width_cm=8.8)
    rows, text = results.to_dataframe(), (tmp_path / "ber.tex").read_text()
    curves = scipy.io.loadmat(tmp_path / "ber.mat", simplify_cells=True)["curves"]
    assert [curve["label"] for curve in curves] == list(tex_tables(text)) == results.labels
    for curve, table in zip(curves, tex_tables(text).values(), strict=True):
        wanted = rows[rows.label == curve["label"]][["snr_db", "ber", "ber_low", "ber_high"]].to_numpy(
            copy=True
        )
        np.testing.assert_array_equal(
            np.transpose([curve[name] for name in ("x", "y", "low", "high")]), wanted
        )
        wanted[2, 1] = np.nan  # An error-free point has its bound, and no marker.
        np.testing.assert_allclose(table, wanted, rtol=1e-5)
        assert f"mark=bound, forget plot] table {{\nx y\n40 {wanted[2, 3]:.6g}\n" in text
    width = xml.etree.ElementTree.parse(tmp_path / "ber.svg").getroot().get("width")
    assert float(width.removesuffix("pt")) == pytest.approx(8.8 / 2.54 * 72)
    assert "width=8.80cm" in text


def test_no_setting_of_matplotlib_reaches_a_saved_figure(tmp_path):
    results = measure(demapper="ep", snr="0,40")

    def saved():
        results.save(tmp_path, formats="png", metrics=["ber"], width_cm=8.8)
        return (tmp_path / "ber.png").read_bytes(), cube_split(2, 1)._repr_html_()

    theirs = {"text.usetex": True, "savefig.bbox": "tight", "font.size": 30, "font.family": ["serif"]}
    theirs |= {"figure.subplot.left": 0.5, "savefig.transparent": True, "axes.grid.axis": "x"}
    with matplotlib.rc_context(theirs):
        styled = saved()
        assert {key: matplotlib.rcParams[key] for key in theirs} == theirs
        legend = results.plot(ax=plots.new_axes()).get_legend().get_texts()
    assert styled == saved()
    assert [text.get_usetex() for text in legend] == [False, False]  # LaTeX would cut one at its "%".


def test_a_figure_that_fails_costs_no_table(tmp_path, monkeypatch):
    monkeypatch.setattr(plots, "pictures", lambda *arguments: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        measure(tmp_path, snr=0)
    assert list(pd.read_csv(tmp_path / "results.csv").label) == ["EP", "MMSE-SIA"]


def test_bands_can_be_left_out(tmp_path):
    results = measure(snr="0,2")
    for bands in (True, False):
        assert len(results.plot(ax=plots.new_axes(), bands=bands).collections) == 2 * bands
        results.save(tmp_path, formats="tex", metrics=["ber"], bands=bands)
        assert (tmp_path / "ber.tex").read_text().count("opacity=0.18") == 2 * bands


@pytest.mark.parametrize("width", [6, 8.8, 50])
def test_a_long_label_stays_inside_a_figure_of_any_width(width):
    label = "a label of many words " * 4
    ax = measure(demapper="ep", label=label, snr="0,40").plot("goodput", plots.new_axes(width))
    ax.figure.draw_without_rendering()
    for part in (ax.get_legend(), ax.title, ax.yaxis.label):
        assert all(
            ax.figure.bbox.padded(1).contains(*corner) for corner in part.get_window_extent().corners()
        )
    assert ax.get_window_extent().width > 0.65 * ax.figure.bbox.width


@pytest.mark.parametrize(
    ("label", "tex"),
    [
        (r"\input{x}", r"\textbackslash{}input\{x\}"),
        ("$5 & 10% _#", r"\$5 \& 10\% \_\#"),
        ("^^5c ~", r"\textasciicircum{}\textasciicircum{}5c \textasciitilde{}"),
        ("[red] <<a--b", "{[}red{]} {<}{<}a-{}-b"),
        ("Müller, σ≤Δ\n\nλ", r"Müller, $\sigma$$\le$$\Delta$ $\lambda$"),
    ],
)
def test_a_label_stays_text_in_latex(label, tex):
    assert exports.as_text(label) == tex


def test_a_sign_that_pdflatex_lacks_is_named():
    with pytest.warns(UserWarning, match="no sign for '中'"):
        assert exports.as_text("a中") == "aU+4E2D"


@pytest.mark.usefixtures("no_pictures")
def test_a_run_names_the_exports_that_it_has_outdated(tmp_path):
    measure(tmp_path, snr=0).save(tmp_path, formats="tex", metrics=["ber"], levels={"ber": 0.01})
    with pytest.warns(UserWarning, match=r"^ber.tex, ber_crossings.csv, ber_gains.csv in .* earlier counts"):
        measure(tmp_path, snr="0,1")


def test_results_without_points_are_saved_in_every_format(tmp_path):
    Results([]).save(tmp_path, formats="tex,mat")
    assert pd.read_csv(tmp_path / "results.csv").empty
    assert not scipy.io.loadmat(tmp_path / "ber.mat")["curves"].size
