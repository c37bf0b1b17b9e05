"""Text files: what reads like the clean file, and what is refused."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from fenrir_torch.io import read_table
from fenrir_torch.io.tables import decoding

CLEAN = "time,x,NO\n0,1.5,2\n0.1,-3e-2,4\n"
BODY = CLEAN.partition("\n")[2]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def rows(table):
    return np.column_stack([table.t, table.u]).tolist()


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.strip(),
        "\ufeff" + CLEAN,
        *(CLEAN.encode(name) for name in ("utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        ("# µg\n" + CLEAN).encode("latin-1"),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", ",\n", "\n \n,,\n")),
        *(CLEAN.replace(",", mark) for mark in (" , ", ";", "\t", "\t\t", "|", "   ", ",\t")),
        *(GERMAN.replace(";", mark) for mark in (";", "\t", " ")),
        "time,x,NO\n" + BODY.replace("\n", ",\n"),
        '"time" , "x","NO",note\n"0","1,5","2","a, ""b""\nc"\n"0,1",-3e-2,4,\n',
        "time,x,NO,note\n0,1.5,2\n0.1,-3e-2,4,day 1; 2 of 3\n",
        "sep=;\n" + GERMAN,
        f"```csv\n{CLEAN}```\n",
        "| time | x | NO |\n|---|--:|---|\n| 0 | 1.5 | 2 |\n| 0.1 | -0.03 | 4 |\n",
        '# a, b, "c\n' + CLEAN,
        "# time x NO\n" + BODY.replace(",", " "),
        '"Best" run, 2020\n\n' + CLEAN + "\nSource: our lab, last May\n",
        "Date,2020-03-04\nTemperature,37,pH,7\n" + CLEAN,
        "Values,,\n" + CLEAN,
        "time,Gases,\n,x,NO\n" + BODY,
        "time,x,NO\nh,mg/L,ppm\n" + BODY,
        "time,x,NO\n-,-,-\n" + BODY,
        CLEAN.replace("0.1,", "time,x,NO\n0.1,"),
        "NO,X ,Time\n2,1.5,0\n4,-0.03,0.1\n",
        '"","time","x","NO"\n"1",0,1.5,2\n"2",0.1,-0.03,4\n',
        '"time" "x" "NO"\n"1" 0 1.5 2\n"2" 0.1 -0.03 4\n',
        "time (h) x NO\n0 １.５ +2.\n.1 −3D-2 4\n",
        "time,variable,value\n0,x,1.5\n0.1,x,-0.03\n0.1,NO,4\n0,NO,2\n",
    ],
)
def test_harmless_differences_read_the_same(read, content):
    assert rows(read(content, columns=["x", "NO"])) == [[0, 1.5, 2], [0.1, -0.03, 4]]


@pytest.mark.parametrize("cell", ["", "NA", "NaN", "n/a", "#N/A", ".", "-", "null"])
def test_spellings_of_missing_are_missing_even_at_the_start_of_a_line(read, cell):
    table = read(f"x,time,NO\n{cell},0,{cell}\n3,1,2\n")
    np.testing.assert_array_equal(table.u, [[np.nan, np.nan], [3, 2]])


@pytest.mark.parametrize(
    "cell", ["<LOD", "1_000", "inf", "1e999", "5%", "10²", "TRUE", "03/04/2020", "#DIV/0!", '"2']
)
def test_a_cell_that_is_no_number_is_located_and_can_be_declared_missing(read, cell):
    content = f"x,time\n1.5,0\n\n{cell},1\n2,2\n"
    with pytest.raises(ValueError, match=r"line 4, column 'x'.*pass missing="):
        read(content)
    np.testing.assert_array_equal(read(content, missing=cell).u[:, 0], [1.5, np.nan, 2])


@pytest.mark.parametrize(
    ("content", "message", "options", "expected"),
    [
        ('t,x\n0,"1,234"\n', "line 2, column 'x'.*decimal=','", {"decimal": ","}, [[0, 1.234]]),
        ('t,x\n0,1.5\n1,"1,234"\n', "line 3.*thousands=','", {"thousands": ","}, [[0, 1.5], [1, 1234]]),
        ("t;x\n0;1.234\n", "line 2, column 'x'.*thousands='.'", {"thousands": "."}, [[0, 1234]]),
        ("day,hour,x\n1,24,3\n", "time='day' or time='hour'", {"time": "hour"}, [[24, 1, 3]]),
        ("x,age\n5,0\n3,1\n", "'x', does not increase.*time=", {"time": "age"}, [[0, 5], [1, 3]]),
        ("id,at\n1,0\n2,5\n", "looks like a label", {"time": "at"}, [[0, 1], [5, 2]]),
        (",x\n0,5\n", "has no name", {"time": "column 1"}, [[0, 5]]),
        ("0,1\n1,2\n", "line 1.*header=False", {"header": False}, [[0, 1], [1, 2]]),
        ("age,1\n1,2\n", "line 1.*header=1", {"header": 1}, [[1, 2]]),
        ("t x\n7 0 5\n", "line 2, column 3.*row_names=True", {"row_names": True}, [[0, 5]]),
        ("t,x\n0,1\nTotal,1\n", r"line 3, column 't'.*skip=\[3\]", {"skip": [3]}, [[0, 1]]),
        ("t,x\npre,<LOD\n0,1\n", r"line 2, column 't'.*skip=\[2\]", {"skip": 2}, [[0, 1]]),
        ("t~x\n0~1\n", "line 1.*separator", {"separator": "~"}, [[0, 1]]),
        ("t,x,n\n0,1,1\n1,2,odd\n", "line 3, column 'n'", {"columns": "x"}, [[0, 1], [1, 2]]),
        ("t,x,、\n0,1,a\n".encode("shift_jis"), "line 1.*encoding=", {"encoding": "shift_jis"}, [[0, 1]]),
    ],
)
def test_an_ambiguity_names_the_option_that_settles_it(read, content, message, options, expected):
    with pytest.raises(ValueError, match=message):
        read(content)
    assert rows(read(content, **options)) == expected


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ('t,x\n0,"1,234.5"\n1,"2,000"\n', [[0, 1234.5], [1, 2000]]),
        ('t,x\n"1,230",0.5\n', [[1230, 0.5]]),
        ("t;x\n1.230;0,5\n", [[1230, 0.5]]),
        ("t;x\n1\xa0230;1,234\n2 000;0,5\n", [[1230, 1.234], [2000, 0.5]]),
        ("t,x\n0,1.234\n", [[0, 1.234]]),
        ("time,0.1,1\n0,5,6\n", [[0, 5, 6]]),
        ("t,x\n2,1\n0,2\n0,3\n", [[2, 1], [0, 2], [0, 3]]),
    ],
)
def test_what_the_file_settles_needs_no_option(read, content, expected):
    assert rows(read(content)) == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("time,x,NO\n", "no data"),
        (CLEAN + "1,2\n", "line 4, column 'NO'.*ends after 2 of 3"),
        (CLEAN + "1,2,5,3\n", "line 4, column 4"),
        (CLEAN + ",2,3\n", "line 4, column 'time'"),
        (CLEAN + '1,"2,5",3\n', "line 4, column 'x'.*another decimal mark"),
        ('time,x,NO,note\n0,1,2,"a\nb"\n1,?,3,\n', "line 4, column 'x'"),
        ("time,x,x,NO\n0,1,2,3\n", "2 columns called 'x'"),
        ("time,x,NO2\n0,1,2\n", "no column 'NO'.*did you mean 'NO2'"),
        ("time,x,no,No\n0,1,2,3\n", "one of 'no', 'No'"),
        ("time,x,NO\n0,,2\n", "column 'x': every value is missing"),
        (CLEAN + "1,(2),3\n", "line 4, column 'x'.*minus sign"),
        (("# µg\n" + CLEAN).encode() + b"# \xb5g\n", "line 5.*not UTF-8"),
        (b"\xd0\xcf\x11\xe0\0\0", "xls"),
        (b"PK\x03\x04 cut short", "not a whole xlsx"),
        (b"\x01\0\0\x02\x03\x04", "not text"),
    ],
)
def test_what_cannot_be_read_rightly_is_refused(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content, columns=["x", "NO"])


@pytest.mark.parametrize(
    "options",
    [
        {"decimal": ";"},
        {"separator": "::"},
        {"header": 0},
        {"encoding": "klingon"},
        {"time_unit": "days"},
        {"time_origin": "2020-01-01"},
        {"sheet": 1},
        {"value": "x"},
        {"where": "x=1"},
        {"columns": []},
    ],
)
def test_an_option_that_cannot_apply_is_named(read, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        read(CLEAN, **options)


def test_a_number_can_stand_for_missing(read):
    content = "t,x\n0,-999.0\n1,2\n"
    assert "missing=[-999]" in str(read(content))
    np.testing.assert_array_equal(read(content, missing=[-999]).u[:, 0], [np.nan, 2])


def test_the_table_says_what_was_read_and_skipped(read):
    table = read("Growth\n# by eye\nday;x;who\n1;0,5;Ann\n\n3;NA;Bob\n2;1;Ann\n")
    assert str(table).splitlines()[1:] == [
        "  3 row(s), day from 1 to 3, 1 missing",
        "  columns: x (1 missing)",
        "  skipped line 5: empty",
        "  skipped line 1: above the header ('Growth')",
        "  skipped line 2: comment",
        "  left out 'who': it holds no numbers ('Ann')",
        "  " + table.notes[-1],
    ]
    assert table.format == "semicolon-separated, UTF-8, decimal comma"
    assert "not in order, first on line 7" in table.notes[-1]


def test_a_file_past_the_limit_is_refused(tmp_path):
    with (tmp_path / "large.csv").open("wb") as file:
        file.truncate(decoding.MAX_BYTES + 1)
    with pytest.raises(ValueError, match="limit of 20 MB"):
        read_table(tmp_path / "large.csv")


def test_importing_the_reader_imports_neither_pandas_nor_openpyxl():
    code = (  # an empty parent package, because what Lightning imports is not the reader's doing
        "import sys, types; sys.modules['fenrir_torch'] = parent = types.ModuleType('fenrir_torch');"
        "parent.__path__ = [sys.argv[1]]; import fenrir_torch.io;"
        "assert not {'pandas', 'openpyxl'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code, str(Path(decoding.__file__).parents[1])], check=True)
