"""Other people's curves, as they save them."""

import warnings
from itertools import zip_longest

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ncsim import InputError
from ncsim.files.curves import load_curves

A, B = [[-1, 0.25], [0.5, 0.01], [2, 1e-4]], [[-1, 0.3], [2, 0.02]]
AFF3CT = """[metadata]
command=aff3ct -C "POLAR" -K 8; echo | cat
title=Polar (16,8)

[trace]
#    ** Type = BFER
# ------------||-----------------------||------
#  Signal     ||  Bit Error Rate (BER) || Global
#  \x1b[1mEs/N0\x1b[0m | Eb/N0 ||  FRA |  BE |  FE |   BER |   FER || SIM_THR |    ET/RT
#   (dB) |  (dB) ||      |     |     |       |       ||  (Mb/s) | (hhmmss)
# -------|-------||------|-----|-----|-------|-------||---------|---------
   -3.01 |  0.00 ||  200 | 320 | 100 | 2e-01 | 5e-01 ||   4.995 | 00h00'00
   -2.01 |  1.00 || 1e+04 | 80 |  20 | 1e-03 | 2e-03 ||  13.678 | 00h00'01 x
# End of the simulation.
"""


@pytest.fixture
def read(tmp_path):
    def read(text, axis="snr_db", spellings=(), name="theirs.csv", encoding="utf-8"):
        (tmp_path / name).write_text(text, encoding=encoding)
        curves = load_curves(tmp_path / name, axis, spellings)
        return [(curve.label, curve.metric, np.c_[curve.x, curve.y].tolist()) for curve in curves]

    return read


@pytest.mark.parametrize(
    "text",
    [
        "SNR,A,B\n-1,0.25,0.3\n0.5,0.01,\n2,1e-4,0.02\n",
        "Figure 7 from 2020;;\n\nSNR (dB);A;B\n-1;0,25;0,3\n0,5;0,01;\n;;\n2;1,00E-04;0,02\nSource: a plot\n",
        'snr_db,A,B\n"−1","0,25","0,3"\n"0,5","0,01",#N/A\n2,"0,0001","0,02"\n',
        "SNR\tA\tB\ndB\t\t\n2\t1e-4\t0.02\n0.5\t0.01\t-\n-1\t0.25\t0.3\n",
        "# SNR [dB]  A  B\n-1 0.25 0.3\n0.5  0.01 NaN\n# 1 0.5 0.5\n2 1e-4 0.02\n",
        "SNR,A,SNR,B\n-1,0.25,-1,0.3\n0.5,0.01,2,0.02\n2,1e-4,,\n",
        "A,,B,\nX,Y,X,Y\n-1,0.25,-1,0.3\n0.5,0.01,2,0.02\n2,1e-4,,\n",
        ",Es/N0,Eb/N0,A,B\n0,-1,9,0.25,0.3\n1,0.5,10.5,0.01,\n2,2,12,1e-4,0.02\n",
        "A,B,SNR\n0.25,0.3,-1 dB\n0.01,,0.5 dB\n1e-4,0.02,2 dB\n",
        "SNR;A;B\n-1;0,25;0,3\n0,5;0,01;#NV\n2;1e-4;0,02\n3;#¡DIV/0!;#Н/Д\n",  # noqa: RUF001
        "SNR dB {A} B\n-1 0.25 0.3\n0.5 0.01 {}\n2 1e-4 0.02\n3 -- <NA>\n",
        "SNR,A,B\ndB,-,-\n-1,0.25,0.3\n0.5,0.01\n2,1e-4,0.02\n",
        "A,,B,\nSNR,y,SNR,y\n-1,0.25,-1,0.3\n0.5,0.01,2,0.02\n2,1e-4,,\n",
        "receiver,SNR,y\nA,-1,0.25\n,0.5,0.01\n,2,1e-4\nB,-1,0.3\n,2,0.02\n",
        "SNR,Empfänger,y\n-1,A,0.25\n-1,B,0.3\n0.5,A,0.01\n2,A,1e-4\n2,B,0.02\n",
        "Curve,SNR,y\nA,-1,0.25\nB,-1,0.3\nA,0.5,0.01\nA,2,1e-4\nB,2,0.02\n",
    ],
)
def test_the_same_curves_in_many_layouts(read, text):
    with warnings.catch_warnings(action="error"):
        assert read(text) == read(text, encoding="utf-16") == [("A", None, A), ("B", None, B)]


def test_a_file_without_a_header_lends_its_name(read):
    assert read("A title\n-1,0.3\n2,0.02") == read("-1; 0,3\n2; 0,02") == [("theirs", None, B)]


@pytest.mark.parametrize(
    ("head", "name", "label", "metric"),
    [
        ("SNR,BER", "x.csv", "x", "ber"),
        ("SNR,FER (Ngo et al.)", "x.csv", "Ngo et al.", "bler"),
        ("SNR,ser_ml", "ber.csv", "ml", "ser"),
        ("SNR,Bitwise GMI of EP", "x.csv", "EP", "bit_gmi"),
        ("SNR,BER with known SNR", "x.csv", "with known SNR", "ber"),
        ("Symbol error rate against SNR\nSNR,ML", "x.csv", "ML", "ser"),
        ("SNR,ML", "fig5_ser.csv", "ML", "ser"),
        ("SNR,2 bits per user", "number.csv", "2 bits per user", None),
        ('SNR,"50 % pilots, #2"', "x.csv", "50 % pilots, #2", None),
        ("SNR,Max-log (linear) 10 %", "x.csv", "Max-log (linear) 10 %", None),
        ("# SNR,ML\n# -3,0.4", "x.csv", "ML", None),
        ("SNR,8", "x.csv", "8", None),
        ("SNR,simBLER", "x.csv", "sim", "bler"),
        ("SNR,serEst", "x.csv", "Est", "ser"),
        ("SNR,BERTheory", "x.csv", "Theory", "ber"),
        ("SNR,bitGMI", "x.csv", "x", "bit_gmi"),
        ("SNR,LASER of one user", "x.csv", "LASER of one user", None),
        ("SNR,Receiver", "x.csv", "Receiver", None),
        ("SNR,BER low", "x.csv", "low", "ber"),
    ],
)
def test_the_metric_is_named_by_the_header_the_title_or_the_file(read, head, name, label, metric):
    assert read(f"{head}\n-1,0.3\n2,0.02\n", name=name) == [(label, metric, B)]


@pytest.mark.parametrize(
    ("text", "curves"),
    [
        ("EP BER,,EP FER,\nX,Y,X,Y\n0,0.1,0,0.2", [("EP", "ber"), ("EP", "bler")]),
        ("EP, K=2,,Polar (16,8),\nX,Y,X,Y\n0,0.1,0,0.2", [("EP, K=2", None), ("Polar (16,8)", None)]),
        ("8,,16,\nX,Y,X,Y\n0,0.1,0,0.2", [("8", None), ("16", None)]),
        (",EP,ML\nSNR,SER,SER\n0,0.1,0.2", [("EP", "ser"), ("ML", "ser")]),
        ("SNR {EP list} ML\n0 0.1 0.2", [("EP list", None), ("ML", None)]),
        ("SNR,BER,BER lower bound\n0,0.1,0.2", [("theirs", "ber"), ("lower bound", "ber")]),
        ("SNR,method,channel,BER\n0,EP,A,0.1\n0,EP,B,0.2", [("EP, A", "ber"), ("EP, B", "ber")]),
        ("SNR,method,metric,value\n0,EP,BER,0.1\n0,EP,FER,0.2", [("EP", "ber"), ("EP", "bler")]),
        ("SNR,receiver,BER\n0,EP,0.1\n5,ML,0.2", [("EP", "ber"), ("ML", "ber")]),
    ],
)
def test_each_curve_has_its_own_name_and_metric(read, text, curves):
    with warnings.catch_warnings(action="error"):
        found = read(text)
    assert [(label, metric, y) for label, metric, ((_, y),) in found] == [
        (*curves[0], 0.1),
        (*curves[1], 0.2),
    ]


@pytest.mark.parametrize(
    ("head", "notice"),
    [
        ("SNR,BER,frames,bits", "skipped the column 'frames', 'bits', which names no rate"),
        (
            "SNR,ber,ber_low,ber_high",
            "skipped the column 'ber_low', 'ber_high', which reads as a rate's interval",
        ),
        ("SNR,ber,ber_ci95_lower,95% CI", "skipped the column 'ber_ci95_lower', '95% CI'"),
        ("SNR,BER,berStd,Max BER", "skipped the column 'berStd', 'Max BER'"),
    ],
)
def test_columns_that_hold_no_rates_are_named(read, head, notice):
    with pytest.warns(UserWarning, match=f"theirs.csv: {notice}"):
        assert read(f"{head}\n-1,0.3,0.2,0.4\n2,0.02,0.01,0.03") == [("theirs", "ber", B)]


def test_remarks_an_empty_curve_and_a_nameless_axis_get_a_notice(read):
    with pytest.warns(UserWarning, match="skipped the column 'remark'"):
        assert read("SNR,BER,remark\n-1,0.3,low SNR\n2,0.02,done") == [("theirs", "ber", B)]
    with pytest.warns(UserWarning, match="skipped the column 'A', which is empty"):
        assert read("A,,B,\nX,Y,X,Y\n,,-1,0.3\n,,2,0.02") == [("B", None, B)]
    with pytest.warns(UserWarning, match="the first column has no name, and is taken as SNR"):
        assert read(",BER\n-1,0.3\n2,0.02") == [("theirs", "ber", B)]


@pytest.mark.parametrize(("axis", "x"), [("snr_db", [-3.01, -2.01]), ("ebno_db", [0, 1])])
def test_a_table_of_aff3ct(read, axis, x):
    assert read(AFF3CT, axis) == [
        ("Polar (16,8)", "ber", [[x[0], 0.2], [x[1], 1e-3]]),
        ("Polar (16,8)", "bler", [[x[0], 0.5], [x[1], 2e-3]]),
    ]


def test_a_swept_number_is_found_by_any_of_its_names(read):
    for name in ("N", "Antennas"):
        assert read(f"{name},A\n2,0.5\n4,0.1", "antennas", ["antennas", "n"])[0][2] == [[2, 0.5], [4, 0.1]]
    with pytest.raises(InputError, match="gives SNR, and the plot has antennas"):
        read("SNR,A\n2,0.5", "antennas", ["antennas", "n"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "it is empty"),
        ("SNR,BER\n", "no row with an SNR and a rate"),
        ("Eb/N0,BER\n0,0.1", "gives Eb/N0, and the plot has SNR: take the axis ebno"),
        ("SNR,A,Eb/N0,B\n0,0.1,3,0.2", "gives Eb/N0"),
        ("about 0,0.3\n1,0.1", "line 1, column 1"),
        (",SINR,A\n0,0.5,0.3\n1,1,0.1", "no column is named SNR"),
        (",SINR,BER\n3,-8,0.3\n7,-4,0.1", "no column is named SNR"),
        ("SNR EP list ML\n0 0.1 0.2", "line 2 has 3 cells, and the header 4"),
        ("SNR,EP, K=2,ML\n0,0.1,0.2", "line 2 has 3 cells, and the header 4"),
        ("SNR  A    B\n0    0.1  0.2\n2         0.1", "write nan for a gap"),
        ("A,B\nX,Y,X,Y\n0,0.1,0,0.2", "put a name above each X"),
        ("Eb/N0,BER\ndB,-\n0,0.1", "gives Eb/N0"),
        ("SNR,BER\ndB,%\n0,0.1", "is scaled"),
        ("method,SNR,BER\nEP,0,0.1\nEP,2,0.01\nTotal,2,0.11", "row of totals"),
        ("N,BER\n4,0.1", "no column is named SNR"),
        ("SNR,Known SNR,EP\n0,0.1,0.2", "both 'SNR' and 'Known SNR'"),
        ("SNR,EP,Known SNR\n0,0.1,0.2", "both 'SNR' and 'Known SNR'"),
        ("SNR,BER\n0,5,0,1", "line 2 has 4 cells"),
        ("SNR;BER\n0,5;0,1\n1;1.000", "decimal point"),
        ("SNR,BER\n0,0.1\n1,<1e-5\n2,0", "line 3, column 2: expected a number, got '<1e-5'"),
        ("SNR,BER\n0,0.1\n1,5%", "got '5%'"),
        ("SNR,BER\n0,0.1\n,0.01", "line 3, column 1: expected a number, got an empty cell"),
        ("SNR,BER\n0,0.1\n1,inf", "got 'inf'"),
        ("SNR,BER\n0,0.1\nSNR,FER\n1,0.2", "line 3"),
        ("SNR,BER\n0,0.1\n1,0.01\n0,0.2", "line 4 gives a second rate at 0"),
        ("SNR,BER (%)\n0,0.1", "is scaled"),
        ("SNR (linear),BER\n1,0.1", "is scaled"),
        ("SNR,BER in %\n1,0.5", "is scaled"),
        ("SNR" + ",y" * 65 + "\n0" + ",0.1" * 65, "65 curves"),
    ],
)
def test_refusals(read, text, message):
    with pytest.raises(InputError, match=r"theirs\.csv") as error:
        read(text)
    assert message in str(error.value)


@given(
    st.dictionaries(st.floats(-50, 50), st.tuples(st.floats(0, 1), st.none() | st.floats(0, 1)), min_size=1),
    st.sampled_from([",.", ";,", ";.", "\t,", "\t.", "|."]),
)
@pytest.mark.filterwarnings("ignore:.*which is empty")
def test_any_table_comes_back(tmp_path_factory, table, marks):
    rows = [["SNR", "A", "B"], *(["" if v is None else repr(v) for v in (x, *ys)] for x, ys in table.items())]
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_text("\n".join(marks[0].join(cell.replace(".", marks[1]) for cell in row) for row in rows))
    found = [list(zip(curve.x, curve.y, strict=True)) for curve in load_curves(path, "snr_db")]
    wanted = [sorted((x, ys[i]) for x, ys in table.items() if ys[i] is not None) for i in (0, 1)]
    assert found == [points for points in wanted if points]


@given(
    st.dictionaries(
        st.from_regex(r"[K-M]{1,3}(, K=[1-9]| list)?", fullmatch=True),
        st.dictionaries(st.integers(-9, 9), st.floats(0, 1), min_size=1, max_size=4),
        min_size=1,
        max_size=3,
    ),
    st.sampled_from(["wide", "long", "digitised"]),
    st.sampled_from(",;\t "),
    st.sampled_from(["nan", "#NV", "{}"]),
    st.booleans(),
)
@settings(max_examples=100)
def test_named_curves_come_back_from_any_layout(tmp_path_factory, curves, layout, separator, gap, numbered):
    frame = pd.DataFrame({name: pd.Series(points) for name, points in curves.items()}).rename_axis("SNR")
    if layout == "digitised":
        pairs = [[f"{x},{y}" for x, y in points.items()] for points in curves.values()]
        rows = [
            [f"{name} FER," for name in curves],
            ["X,Y"] * len(curves),
            *zip_longest(*pairs, fillvalue=","),
        ]
        text = "\n".join(map(",".join, rows))
    else:
        long = frame.reset_index().melt("SNR", var_name="receiver", value_name="FER")
        table = long if layout == "long" else frame.add_suffix(" FER").reset_index()
        text = table.to_csv(sep=separator, na_rep=gap, index=numbered and separator != " ")
    (path := tmp_path_factory.getbasetemp() / "named.csv").write_text(text)
    found = {(c.label, c.metric): dict(zip(c.x, c.y, strict=True)) for c in load_curves(path, "snr_db")}
    assert found == {(name, "bler"): points for name, points in curves.items()}


@given(st.text('SNRBExy,;\t \n"#0123.-', max_size=60))
def test_any_text_is_read_or_refused(tmp_path_factory, text):
    (path := tmp_path_factory.getbasetemp() / "noise.csv").write_text(text)
    with warnings.catch_warnings(action="ignore"):
        try:
            curves = load_curves(path, "snr_db")
        except InputError:
            return
    assert all(np.all(np.diff(curve.x) > 0) and np.isfinite(curve.y).all() for curve in curves)
