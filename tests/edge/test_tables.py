import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cotside.errors import InputError
from cotside.files.tables import read_series

CLEAN = "time_s,r,g,b\n0.0,10.5,20.25,30\n0.04,11.5,21.25,31\n0.08,12.5,22.25,32\n"
EXPECTED = [[0, 10.5, 20.25, 30], [0.04, 11.5, 21.25, 31], [0.08, 12.5, 22.25, 32]]


def table(folder, content):
    path = folder / "trace.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return np.column_stack(read_series(path, ("r", "g", "b"))[1:]).tolist()


@given(
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]),
    marks=st.sampled_from([",.", ";,", ";.", "\t.", "\t,"]),
    title=st.sampled_from(["", "Bébé 3; export\n\n", "sep=;\n"]),
    header=st.sampled_from(["time_s,r,g,b", " Time (s), R, G, B ", '"TIME_S","R","G","B"']),
    line_end=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    repeat=st.booleans(),
)
def test_any_way_of_saving_reads_the_same(tmp_path_factory, encoding, marks, title, header, line_end, repeat):
    rows = CLEAN.splitlines()[1:]
    body = "\n".join([header, rows[0], *rows[not repeat :], ",,,"]).replace(",", marks[0]).replace(".", marks[1])
    assert table(tmp_path_factory.mktemp("csv"), (title + body).replace("\n", line_end).encode(encoding)) == EXPECTED


@given(st.binary(max_size=200))
def test_rubbish_gets_a_message_and_never_a_crash(tmp_path_factory, junk):
    try:
        assert table(tmp_path_factory.mktemp("csv"), CLEAN.encode() + junk)[:2] == EXPECTED[:2]
    except InputError as error:
        assert "trace.csv" in str(error)


@pytest.mark.parametrize(
    ("rows", "levels"),
    [
        ("0;998\n0.5;1,001\n1;12,345.5", [998, 1001, 12345.5]),
        ("0;1.001\n0,5;1\u00a0002,5\n1;12.345,5", [1001, 1002.5, 12345.5]),
        ("0;1,001\n0,5;1,5\n1;0,998", [1.001, 1.5, 0.998]),
        ("0;1.001\n1;1,002\n2;1,003.5", [1.001, 1.002, 1003.5]),
    ],
)
def test_thousands_are_told_from_decimals_by_how_the_times_are_written(tmp_path, rows, levels):
    (path := tmp_path / "night.csv").write_text(f"time_s;ir\n{rows}", encoding="utf-8")
    assert read_series(path, ("ir",))[2].ravel().tolist() == levels


def test_a_missing_value_is_a_gap(tmp_path):
    assert table(tmp_path, CLEAN.replace("21.25", "NaN")) == EXPECTED[::2]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (CLEAN.replace("21.25", "high"), "line 3: 'high' is not a number"),
        (CLEAN.replace(".", ","), "line 2, has more cells"),
        (CLEAN.replace("0.04", "5"), "line 4: time_s goes back"),
        (CLEAN.replace(",b", ",g"), "two columns named g"),
        (CLEAN.partition("\n")[2], "no header"),
        ("time_s,r,g,b\n", "no complete rows"),
    ],
)
def test_what_cannot_be_read_is_named(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        table(tmp_path, content)
