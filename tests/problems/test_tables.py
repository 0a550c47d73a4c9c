"""Tables of a value against time."""

import cases
import pytest
from samples import distorted_cube

import mcsflow as mf


def table(tmp_path, content, name="rate.csv", **options):
    path = tmp_path / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return mf.load_table(path, **options)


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
@pytest.mark.filterwarnings("ignore:.*SimVascular")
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
        ("0;980\n1;1,200\n", "Line 2 .*'1,200'.* as 1,2000 or as 1200"),
        ('0,980\n1,"1,200"\n', "decimals or thousands"),
        ("0;0\n1;1.200\n", "decimals or thousands"),
        ("0\t980\n1\t1.200\n", "decimals or thousands"),
        ("t,a,b\n0,1,2\n1,2,3\n", "choose two with columns="),
        ("Flow,Time [s]\n0,0\n5,1\n", "the time must come first"),
        ("0,1\n1,1e999\n", "finite"),
        ("time,rate\n", "two rows or more"),
        (b"PK\x03\x04\0\0", "no table of text"),
    ],
)
def test_a_bad_table_is_refused_with_its_line(tmp_path, content, message):
    with pytest.raises(mf.InputError, match=message):
        table(tmp_path, content)


@pytest.mark.parametrize("content", ["0,0\n1,1.125", "0 2\n1 1.125", "0,5;980\n1;1,125"])
def test_three_decimals_are_read_where_they_cannot_be_thousands(tmp_path, content):
    assert table(tmp_path, content)(1) == 1.125


@pytest.mark.parametrize(
    ("content", "columns"),
    [
        ("t,p,q\n0,7,1.5\n2,8,2.5\n", (0, 2)),
        ("Run 3\nQ [ml/s];Note;Time\n1,5;start;0\n2,5;;2\n", ("time", "Q [ml/s]")),
        ("# step t q\n1  0 1.5\n20 2 2.5\n", ["t", 2]),
        ("note\tt\tq\nstart\t0\t1,5\n\t2\t2,5\n", (1, 2)),
    ],
)
def test_columns_are_chosen_by_heading_or_by_position_and_scaled(tmp_path, content, columns):
    rate = table(tmp_path, content, columns=columns, scale=-2)
    assert [rate(t) for t in (0, 1, 2)] == [-3, -4, -5]


def test_a_period_closes_the_cycle(tmp_path):
    rate = table(tmp_path, "1,0\n2,4\n", period=3)
    assert [rate(t) for t in (0, 1.5, 3, 4, 5)] == pytest.approx([2, 2, 2, 0, 4])
    sawtooth = table(tmp_path, "0,0\n0.3,3\n", period=0.1 + 0.2)
    assert [sawtooth(t) for t in (0.3, 0.4)] == pytest.approx([3, 1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scale": float("nan")}, "scale of a table"),
        ({"period": 0}, "positive time"),
        ({"columns": "tq"}, "positions from 0"),
        ({"columns": (1, 1)}, "positions from 0"),
        ({"columns": ("t", "flow")}, "no numbers in the columns 't' and 'flow'.*t,p,q"),
        ({"columns": (0, 3)}, "Line 2"),
        ({"columns": (0, 2), "period": 0.5}, "longer than the period 0.5"),
    ],
)
def test_options_that_do_not_fit_a_table_are_refused(tmp_path, options, message):
    with pytest.raises(mf.InputError, match=message):
        table(tmp_path, "t,p,q\n0,7,1\n1,8,2\n", **options)


def test_a_row_whose_columns_have_shifted_is_refused(tmp_path):
    with pytest.raises(mf.InputError, match="Line 3 .*as many cells"):
        table(tmp_path, "t,p,q\n0,900,1\n1,1,200,2\n", columns=("t", "q"))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("name", "first"), [("rate.txt", "3 16\n"), ("inlet.flow", "")])
def test_simvasculars_negative_inflow_gets_a_warning_until_it_is_turned(tmp_path, name, first):
    content = f"{first}0 0\n0.5 -4\n1 0\n"
    with pytest.warns(UserWarning, match="scale=-1, or --table-scale -1"):
        assert table(tmp_path, content, name)(0.5) == -4
    assert table(tmp_path, content, name, scale=-1)(0.5) == 4


def test_a_file_that_is_too_large_for_a_table_is_refused(tmp_path):
    with pytest.raises(mf.InputError, match="too large"):
        table(tmp_path, 1_000_001 * "0,1\n")
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(2**27)
    with pytest.raises(mf.InputError, match="too large"):
        mf.load_table(tmp_path / "huge.csv")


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
