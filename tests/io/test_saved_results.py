import csv
import math

import pandas as pd
import pytest

from fenrir_torch.io.fits import results


def test_names_stay_text_in_a_spreadsheet_and_numbers_stay_numbers(tmp_path):
    names = ["=1+1", "+x", "-x", "@SUM(A1)", " =1", "\t1", 'a,"b"\n=c', "β"]
    results.save_table(tmp_path / "t.csv", pd.DataFrame({"=name": names, "x": [math.nan] + [-0.1] * 7}))
    with (tmp_path / "t.csv").open(newline="", encoding="utf-8") as file:
        texts, numbers = zip(*csv.reader(file), strict=True)
    assert texts == ("'=name", *(f"'{name}" for name in names[:6]), *names[6:])
    assert numbers[1:3] == ("", "-0.1")


def test_a_failed_write_leaves_the_earlier_file_and_nothing_else(tmp_path):
    path = tmp_path / "result.json"
    path.write_text("earlier", "utf-8")

    def write(file):
        file.write(b"half")
        raise OSError("disk full")

    with pytest.raises(OSError, match="disk full"):
        results.write_atomically(path, write)
    assert path.read_text("utf-8") == "earlier"
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("name", results.FILES)
def test_only_an_earlier_result_blocks_a_folder(tmp_path, name):
    (tmp_path / "notes.txt").touch()
    results.check_folder(tmp_path, overwrite=False)
    (tmp_path / name).touch()
    results.check_folder(tmp_path, overwrite=True)
    with pytest.raises(FileExistsError, match="overwrite=true"):
        results.check_folder(tmp_path, overwrite=False)


def test_a_file_in_the_way_is_named(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(NotADirectoryError, match="file is a file"):
        results.check_folder(tmp_path / "file" / "fit", overwrite=True)
