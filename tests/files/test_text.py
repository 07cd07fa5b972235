import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ncsim import InputError
from ncsim.files.text import decode
from ncsim.files.writing import write_arrays
from ncsim.support.disk import read_bytes

UNICODE = ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"]


@settings(derandomize=True, deadline=None)
@given(
    st.lists(st.text("aZ09=;, é€", min_size=1), max_size=5),
    st.sampled_from([("", "cp1252")] + [(mark, name) for name in UNICODE for mark in ("", "\ufeff")]),
    st.sampled_from(["\n", "\r\n", "\r", "\r\r\n"]),
)
def test_every_encoding_and_line_end_gives_the_same_text(lines, form, end):
    lines, (mark, encoding) = ["name = 'a run'", *lines], form
    assert decode((mark + end.join(lines)).encode(encoding), "it") == "\n".join(lines)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (bytes(range(99)), "binary"),
        (bytes(9), "binary"),
        (b"\xff\xfea\x00b", "UTF-16"),
        (b"a" * 101, "100 bytes"),
    ],
)
def test_binary_damaged_and_oversize_files_are_refused(tmp_path, data, message):
    (tmp_path / "a").write_bytes(data)
    with pytest.raises(InputError, match=message):
        decode(read_bytes(tmp_path / "a", 100), "it")


def test_what_is_no_file_is_refused(tmp_path):
    (tmp_path / "points.csv").touch()
    for path, message in [
        (tmp_path / "point.csv", r"does not exist\. Did you mean 'points\.csv'"),
        (tmp_path, "is a folder"),
        (tmp_path / "points.csv" / "below", "cannot read|does not exist"),
        (7, "name of a file"),
    ]:
        with pytest.raises(InputError, match=message):
            read_bytes(path, 100)


def test_a_failed_write_leaves_the_old_file_alone(tmp_path, monkeypatch):
    path = tmp_path / "a.npy"
    path.write_text("old")

    def fill_the_disk(stream, array):
        stream.write(b"ne")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(np, "save", fill_the_disk)
    with pytest.raises(InputError, match="No space left"):
        write_arrays(path, {"a": np.zeros(1)})
    assert [item.read_text() for item in tmp_path.iterdir()] == ["old"]
