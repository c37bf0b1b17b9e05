import datetime
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from fenrir_torch.io import read_table
from fenrir_torch.io.tables import workbooks


@pytest.fixture
def workbook(tmp_path):
    def save(**sheets):
        book = openpyxl.Workbook()
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "data.xlsx")
        return tmp_path / "data.xlsx"

    return save


def test_a_sheet_may_have_a_title_margins_dates_and_numbers_as_text(workbook):
    rows = [
        ["Growth"],
        [],
        [None, "when", "x", "y"],
        [None, datetime.date(2020, 3, 4), 1.234, "0,5"],
        [None, datetime.datetime(2020, 3, 5, 12), "#N/A"],
    ]
    table = read_table(workbook(about=[["Read me"]], data=rows))
    np.testing.assert_array_equal(np.c_[table.t, table.u], [[0, 1.234, 0.5], [1.5, np.nan, np.nan]])
    assert table.format.startswith("xlsx, sheet 'data'")


def test_two_sheets_of_data_need_a_choice(workbook):
    path = workbook(one=[["t", "x"], [0, 1]], two=[["t", "x"], [0, 2]])
    with pytest.raises(ValueError, match="sheet='one'"):
        read_table(path)
    assert read_table(path, sheet="Two").u.item() == read_table(path, sheet=3).u.item() == 2


@pytest.mark.parametrize("cell", ["=B2*2", "#DIV/0!", True, datetime.date(2020, 1, 5)])
def test_a_cell_without_a_number_is_not_taken_for_missing(workbook, cell):
    with pytest.raises(ValueError, match="row 3, column 'x'"):
        read_table(workbook(data=[["t", "x"], [0, 1], [1, cell]]))


def test_a_workbook_is_refused_by_its_unpacked_size(workbook, monkeypatch):
    monkeypatch.setattr(workbooks, "MAX_UNPACKED_BYTES", 10**6)
    path = workbook(data=[["t", "x"], [0, 1]])
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/padding.xml", bytes(10**6))
    with pytest.raises(ValueError, match="unpacks to more than the limit of 1 MB"):
        read_table(path)


def test_without_openpyxl_the_error_names_the_extra(workbook, monkeypatch):
    path = workbook(data=[["t", "x"], [0, 1]])
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ImportError, match=r"fenrir-torch\[xlsx\]"):
        read_table(path)


@pytest.mark.parametrize(
    "time",
    [
        [0, 1.5],
        ["0", "1.5"],
        pd.to_datetime(["2020-03-04 00:00", "2020-03-05 12:00"]),
        pd.to_datetime(["2020-03-28 12:00", "2020-03-30 00:00"], utc=True).tz_convert("Europe/Berlin"),
        pd.to_timedelta([0, 90], unit="min"),
    ],
)
@pytest.mark.parametrize(
    "arrange", [lambda f: f, lambda f: f.set_index("time"), lambda f: f.set_axis([7, 7])]
)
def test_a_dataframe_reads_like_a_file_and_is_left_alone(time, arrange):
    frame = arrange(pd.DataFrame({"x": [1 / 3, np.nan], "time": time, 2: pd.array([None, 4], dtype="Int64")}))
    before = frame.copy()
    table = read_table(frame)
    assert table.columns == ("x", "2")
    np.testing.assert_array_equal(np.c_[table.t, table.u], [[0, 1 / 3, np.nan], [1.5, np.nan, 4]])
    pd.testing.assert_frame_equal(frame, before)


def test_a_dataframe_names_its_runs_and_rows():
    frame = pd.DataFrame({"id": [1, 2], "t": [0, 0], "x": [1, np.inf]})
    assert list(read_table(frame[:1], run="id").runs) == ["1"]
    with pytest.raises(ValueError, match="DataFrame, row 1, column 'x'"):
        read_table(frame)
    with pytest.raises(TypeError, match="path or a pandas DataFrame"):
        read_table(frame.to_numpy())
