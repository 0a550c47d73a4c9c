"""Tables of a value against time."""

import cases
import pytest
from samples import distorted_cube

import mcsflow as mf


def table(tmp_path, content):
    path = tmp_path / "rate.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return mf.load_table(path)


@pytest.mark.parametrize(
    "content",
    [
        "0,1.5\n0.5,-2.5\n1,1.5",
        "\ufefftime,rate\r\n0, 1.5\r\n0.5, -2.5\r\n1, 1.5\r\n,\r\n",
        "Messung 3\n\nZeit [s];Durchfluß [cm³/s];\n0;1,5;\n0,5;-2,5;\n1;1,5;\n".encode("cp1252"),
        "t\tQ\n0\t1,5\n0,5\t\u22122,5\n1\t1,5\n".encode("utf-16"),
        '"t","Q"\r"0","1,5"\r"0,5","-2,5"\r"1","1,5"\r',
        "# made by hand\n  0.0D0   1.5E+0  # the start\n  .5   -2.5\n  1.   +1.5\n",
        "0 1,5\n0,5 -2,5\n1 1,5\n",
        "3 16\n0 1.5\n0.5 -2.5\n1 1.5\n",
        "sep=;\n;0;1.5\n;0.5;-2.5\n;1;1.5\n",
    ],
)
def test_a_table_is_read_as_people_save_it_and_repeats(tmp_path, content):
    rate = table(tmp_path, content)
    assert [rate(t) for t in (0, 0.25, 0.5, 1, 2.125)] == pytest.approx([1.5, -0.5, -2.5, 1.5, 0.5])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("t,q\n0,1\n2,1\n1,1\n", "do not rise: line 4 has 1 after 2"),
        ("0,1\n0,2\n", "do not rise"),
        ("0;1\n0,5;n/a\n1;1\n", "Line 2 .*n/a"),
        ("0,1\n1,\n2,1\n", "Line 2"),
        ("0 s,1\n1,2\n2,1\n", "Line 1"),
        ("t,q\nNaN,1\n1,2\n2,1\n", "Line 2 .*If it is a heading"),
        ("t;q\n#VALUE!;1\n1;2\n2;1\n", "Line 2 .*VALUE"),
        ("0,1\n#N/A,5\n1,2\n2,1\n", "Line 2 .*N/A"),
        ("0,0,1,5\n0,5,2,5\n", "a time and a value"),
        ("0;1.250\n0,5;980\n", "decimal comma in line 2 and a point in line 1"),
        ("0,1\n1,1e999\n", "finite"),
        ("time,rate\n", "two rows or more"),
        (b"PK\x03\x04\0\0", "no table of text"),
    ],
)
def test_a_bad_table_is_refused_with_its_line(tmp_path, content, message):
    with pytest.raises(mf.InputError, match=message):
        table(tmp_path, content)


def test_a_run_follows_a_table_and_does_not_start_if_that_is_too_short(tmp_path):
    sides = {
        1: mf.Inflow(table(tmp_path, "0,0\n1,2\n")),
        2: mf.Pressure(),
        cases.WALLS: mf.NoSlip(),
    }
    problem = mf.StokesProblem(distorted_cube(2), boundaries=sides)
    assert [f.flux(2) for f in mf.evolve(problem, dt=0.5, until=1)] == pytest.approx([1, 2])
    with pytest.raises(mf.InputError, match="no value for the time 1.5"):
        mf.evolve(problem, dt=0.5, until=1.5)
