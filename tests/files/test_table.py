import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from ncsim import InputError
from ncsim.files.table import parse_table

TABLE = [[0.5 + 2j, -1.25], [-3j, 1e-3 - 1j]]


@pytest.mark.parametrize(
    "text",
    [
        "0.5+2i,-1.25\n-3i,1e-3-1i\n",
        "0.5 + 2i   -1.25 + 0i\n  0 - 3i   0.001 - 1i",
        "0.5+2i -1.25\n-3i 0.001-i",
        "0.5 + 2I\t−1.25\t\n-3*I\t1D-3 - 1I\t",
        "sep=;\nMy 2 points\n\n0,5+2i;-1,25;\n;;\n-3i;1,0E-03-1i;",
        "0,5+2i -1,25\n-3i 0,001-1i",
        '"0,5+2i","-1,25"\n"-3i","0,001-1i"',
        "# comment\n (5e-01+2j), (-1.25+0j)\n (0+-3j), (0.001-1j) % another",
        "Exported 2024, by hand\nt1,t2\n0.5+2i,-1.25\n-3i,0.001-1i",
        "t10,t9\n-1.25,0.5+2i\n0.001-1i,-3i",
        "Re 1,Im 1,Re 2,Im 2\n0.5,2,-1.25,0\n0,-3,0.001,-1",
        "index,x2_imag,x1_imag,x2_real,x1_real\n1,0,2,-1.25,0.5\n2,-1,-3,0.001,0",
        "I,Q,I,Q\n0.5,2,-1.25,0\n0,-3,0.001,-1",
        pd.DataFrame(TABLE).to_csv(),
    ],
)
def test_each_spelling_gives_the_same_table(text):
    assert parse_table(text).tolist() == TABLE


def test_one_column_with_decimal_commas():
    assert parse_table("0,4857\n-1\n2,5e-1").tolist() == [[0.4857], [-1], [0.25]]


@settings(derandomize=True, deadline=None, max_examples=60)
@given(
    arrays(
        st.sampled_from([np.float64, np.complex128]),
        st.tuples(st.integers(1, 4), st.integers(1, 4)),
        elements={"allow_nan": False, "allow_infinity": False},
    ),
    st.sampled_from([",", ", ", ";", " ", "\t"]),
    st.booleans(),
)
def test_whatever_numpy_writes_is_read_exactly(table, separator, decimal_comma):
    stream = io.StringIO()
    np.savetxt(stream, table, delimiter=separator)
    text = stream.getvalue()
    if decimal_comma and "," not in separator:
        text = text.replace(".", ",")
    np.testing.assert_array_equal(parse_table(text), table)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("a,b", "no rows of numbers"),
        ("0.1,oops\n0.3,0.4", "line 1, column 2.*'oops'"),
        ("0.1x\n0.3", "line 1, column 1"),
        ("#N/A,#N/A\n0.3,0.4", "line 1, column 1"),
        ("0,1;0,2\n#NV;#WERT!\n0,3;0,4", "line 2, column 1"),
        ("NaN,NaN\n0.3,0.4", "line 1, column 1"),
        ("0.1,0.2\n\n,0.4", "line 3, column 1.*empty cell"),
        ("0.1,0.2\n0.3,(0.4)", "line 2, column 2"),
        ("0.1,0.2\n0.3,1e999", "line 2, column 2"),
        ("0.1,0.2\n0.3\n0.5,0.6", "line 2 has 1 values"),
        ("1.234;5\n0,5;6", "decimal point.*decimal comma"),
        ("0,1\n0.3,0.4", "column numbers or data"),
        ("1,0.1\n2,0.2\n3,0.3", "row numbers or data"),
        ("label,a,b\n1,0.1,0.2\n0,0.3,0.4", "holds labels"),
        ("re1,im1,re2\n0.1,0.2,0.3", "does not pair"),
        ("re1,im1,re2,im2\n0.1,0.2,0.3,", "names 4 columns"),
        ("# name: C\n# type: complex matrix\n (1,2) (3,4)", "Octave"),
    ],
)
def test_what_could_be_misread_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        parse_table(text)


@settings(derandomize=True, deadline=None, max_examples=150)
@given(st.text('01.,;+-eij()" \t\n#x', max_size=30))
def test_any_text_gives_a_finite_table_or_a_refusal(text):
    try:
        table = parse_table(text)
    except InputError:
        return
    assert table.ndim == 2
    assert table.size
    assert np.isfinite(table).all()


@pytest.mark.parametrize(
    "text",
    [
        "re1,im1,note\n0.5,1.5,first\n2.5,-1,\n",
        'Title\nComment,re1,im1\n"a; b 1 2, c",0.5,1.5\n"3 4 x",2.5,-1',
        "re1;Notes;im1;source\n0,5;from 1.2;1,5;\n2,5;7;-1;",
        "t1\tremark\n0.5+1.5i\tthe best\n2.5-1i\tnext",
    ],
)
def test_a_named_column_of_notes_is_skipped_with_a_notice(text):
    with pytest.warns(UserWarning, match="skipped the notes in the column"):
        assert parse_table(text).tolist() == [[0.5 + 1.5j], [2.5 - 1j]]


@pytest.mark.parametrize(
    "text",
    [
        "t1,t2\n0.5,oops\n0.1,0.2",
        "t1,t2\n0.5,#N/A\n0.1,#N/A",
        "re1,im1\n0.5,a\n0.1,b",
        "t0,re1,im1\n0.3,0.5,1\n0.4,0.1,2",
    ],
)
def test_damaged_values_never_pass_for_notes(text):
    with pytest.raises(InputError):
        parse_table(text)
