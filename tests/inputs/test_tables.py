import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dynamics.device.units import Units
from dynamics.errors import InputError
from dynamics.inputs.table_units import read_rows
from dynamics.inputs.tables import read_columns

numbers = st.floats(-1e6, 1e6).map(lambda x: float(f"{x:.6e}"))


@settings(max_examples=300)
@given(
    rows=st.lists(st.tuples(numbers, numbers), min_size=2, max_size=6),
    marks=st.sampled_from(
        [(".", ","), (".", " "), (".", "\t"), (".", ", "), (",", ";"), (",", "\t"), (",", "  ")]
    ),
    exponent=st.sampled_from("eEdD"),
    header=st.sampled_from(["", "t{}V\n", "Größe über 3 Tage, 2026\n\nt{}µ\n", "# 1{}2\n"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]),
)
def test_any_way_of_saving_gives_the_same_numbers(
    tmp_path, rows, marks, exponent, header, newline, encoding
):
    decimal, separator = marks
    lines = [
        separator.join(f"{x:.6e}".replace(".", decimal).replace("e", exponent) for x in row)
        for row in rows
    ]
    text = header.format(separator) + "\n".join(lines)
    (tmp_path / "t.csv").write_bytes(text.replace("\n", newline).encode(encoding))
    columns = read_columns(tmp_path / "t.csv")
    assert list(zip(*columns.numbers, strict=True)) == rows


@settings(max_examples=300)
@given(st.binary(max_size=60) | st.text('0123456789.,;e- \t\n"#x', max_size=40).map(str.encode))
def test_any_bytes_are_read_or_refused(tmp_path, content):
    (tmp_path / "t.csv").write_bytes(content)
    try:
        columns = read_columns(tmp_path / "t.csv")
    except InputError as error:
        assert "t.csv" in str(error)
    else:
        assert np.shape(columns.numbers)[1] >= 2 and not np.isnan(columns.numbers).any()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0;1,250\n1;2,500", "ambiguous"),
        ("0;1,5\n1;2.5", "one decimal mark"),
        ("0,0,1,5\n1,0,2,5", "4 columns"),
        ("0 1\n1 nan\n2 3", "line 2"),
        ("0 nan\n1 2\n2 3", "line 1"),
        ("0 1\n1\n2 3", "line 2"),
        ("0 1\n1 2\ntotal 3", "line 3"),
        ("t,V\nca 0,0\n1,2\n2,3", "line 2"),
        ("0;1\n#DIV/0!;2\n2;3", "line 2"),
        ("t V\n0 1", "at least two rows"),
    ],
)
def test_doubtful_tables_are_refused_with_the_cause(tmp_path, text, message):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_rows(tmp_path / "t.csv", ("time", "energy"), Units(), {})


def test_a_file_above_the_size_limit_is_refused(tmp_path):
    (tmp_path / "t.csv").write_bytes(b"0 1\n" * (2**23 + 1))
    with pytest.raises(InputError, match="32 MiB"):
        read_columns(tmp_path / "t.csv")
