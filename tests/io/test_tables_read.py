import bz2
import csv
import gzip
import io
import pickle
import subprocess
import sys
import zipfile

import fsspec
import numpy as np
import pandas as pd
import pytest

from kexp_dask.io.tables import has_made_up_names, is_table, parquet, read_table, text

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

CLEAN = "site,höhe,rain\nAlp,1.5,20\nBay,-2.25,\nCol,1300.125,7\n"
EXPECTED = pd.DataFrame({"höhe": [1.5, -2.25, 1300.125], "rain": [20, np.nan, 7]})
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, name="t.csv", **options):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, **options).compute(scheduler="sync").reset_index(drop=True)

    return read


SAVED = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf16 unmarked": CLEAN.encode("utf-16-be"),
    "utf32": CLEAN.encode("utf-32"),
    "cp1252": CLEAN.encode("cp1252"),
    "decomposed": CLEAN.replace("ö", "o\u0308"),
    "decimal commas": GERMAN,
    "thousands": GERMAN.replace("1300", "1.300"),
    "quoted thousands": CLEAN.replace("1300.125", '"1,300.125"'),
    "typographic": CLEAN.replace("-", "−").replace("20", "２０"),
    "padded": CLEAN.replace(",", ", ").replace("höhe", '"höhe"'),
    "spaces": CLEAN.replace(",\n", ",NA\n").replace(",", "   "),
    "numpy": "# höhe rain\n1.5 20\n-2.25 nan\n1300.125 7\n",
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "blank rows": CLEAN.replace("\nBay", "\n\n  \n,,\nBay") + ",,\n\n",
    "bare delimiters": CLEAN + ",,\n",
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "trailing delimiter in rows": CLEAN.replace("\n", ",\n").replace("rain,", "rain"),
    "title": "Survey of 2024, final\n\n" + CLEAN,
    "padded title": "Survey,,\nRows,3,\n,,\n" + CLEAN,
    "sep line": "sep=;\n" + GERMAN,
    "group names": ",measured,measured\n" + CLEAN,
    "no units": CLEAN.replace("rain\n", "rain\n,-,-\n"),
    "some units": CLEAN.replace("rain\n", "rain\n,[m],-\n"),
    "units": CLEAN.replace("rain\n", "rain\n,(m),(mm)\n"),
    "totals": CLEAN + "Total,1299.375,27\n",
    "line break": CLEAN.replace("Bay", '"B,1,2\n""a""y"'),
    "inch mark": CLEAN.replace("Bay", '5" bay'),
    "na": CLEAN.replace(",\n", ",#N/A\n"),
    "row names of R": CLEAN.removeprefix("site,"),
    "row numbers of pandas": EXPECTED.to_csv(),
}


@pytest.mark.parametrize("way", SAVED)
def test_every_way_of_saving_gives_the_clean_result(read, way):
    pd.testing.assert_frame_equal(read(SAVED[way]), EXPECTED)


def test_compressed_and_remote_files(read):
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as file:
        file.writestr("t.csv", CLEAN)
    data = CLEAN.encode()
    packed = {"GZ": gzip.compress(data), "bz2": bz2.compress(data), "zip": archive.getvalue()}
    for suffix, content in packed.items():
        pd.testing.assert_frame_equal(read(content, f"t.csv.{suffix}"), EXPECTED)
    fsspec.filesystem("memory").pipe("/tables/t.csv", data)
    frame = pickle.loads(pickle.dumps(read_table("memory://tables/t.csv")))
    pd.testing.assert_frame_equal(frame.compute(), EXPECTED)


@pytest.mark.parametrize(
    ("encoding", "names"),
    [("cp1251", ["Высота", "Осадки за год"]), ("cp932", ["標高の値", "年間の降水量"])],
)
def test_code_pages(read, encoding, names):
    content = f"{','.join(names)}\n1,2\n".encode(encoding)
    with pytest.warns(UserWarning, match="not UTF-8.*--encoding"):
        assert list(read(content)) == names
    assert list(read(content, encoding=encoding)) == names


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_blocks_never_split_a_row(read, monkeypatch, encoding, ending):
    monkeypatch.setattr(text, "BLOCK_BYTES", 61)
    monkeypatch.setattr(text, "_HEAD_BYTES", 256)
    rng = np.random.default_rng(0)
    values = rng.normal(size=(30, 2))
    notes = ["a"] * 10 + list(rng.choice(["é", f"1,2{ending}3", 'say "x"', "b"], 20))
    out = io.StringIO()
    rows = [["note", "x", "y"]] + [[note, *row] for note, row in zip(notes, values, strict=True)]
    csv.writer(out, lineterminator=ending).writerows(rows)
    np.testing.assert_array_equal(read(out.getvalue().encode(encoding)), values)
    line = len(out.getvalue().splitlines()) + 2
    with pytest.raises(ValueError, match=f"t.csv, line {line}, column 'y': 'oops' is not"):
        read((out.getvalue() + f"{ending}z,1,oops").encode(encoding))


def test_what_shows_only_far_down_is_still_read(read, monkeypatch):
    monkeypatch.setattr(text, "BLOCK_BYTES", 64)
    frame = read("a;late;never\n" + "1;;\n" * 50 + "1,5;2;\n")
    assert frame.iloc[-1].to_dict() == {"a": 1.5, "late": 2}


def test_columns_left_out_are_named(read):
    with pytest.warns(UserWarning, match="left out 'day', 'who' .*--columns"):
        assert list(read("day,who,x\n2024-01-31,Al,1\n2024-02-01,Bo,2\n")) == ["x"]


def test_columns_are_chosen_by_name_or_position(read):
    assert list(read(CLEAN, columns=["RAIN", "2"])) == ["rain", "höhe"]
    assert list(read("x,x,\n1,2,3\n")) == ["x", "x_2", "column_3"]


@pytest.mark.parametrize("content", ["a,1.5,2\nb,3,4\n", "Title\n\na;1,5;2\nb;3;4\n"])
def test_no_header(read, content):
    frame = read(content)
    assert frame.to_dict("list") == {"column_2": [1.5, 3], "column_3": [2, 4]}
    assert has_made_up_names(frame.columns)
    assert not has_made_up_names(EXPECTED.columns)


@pytest.mark.parametrize(
    ("content", "flag", "options", "first_row"),
    [
        ("400,410,420\n3,1,2\n5,9,1\n", "--no-header", {"header": True}, [3, 1, 2]),
        ("400,410,420\n3,1,2\n5,9,1\n", "--no-header", {"header": False}, [400, 410, 420]),
        ("560,490\n.1,.2\n.3,.1\n.5,.5\n", "--header", {"header": True}, [0.1, 0.2]),
        ("id,2020\n1,5\n2,6\n", "--header", {"header": True}, [1, 5]),
        ("a;b\n1,234;5\n", "--decimal", {"decimal": ","}, [1.234, 5]),
        ("a;b\n1.234;5\n", "--decimal", {"decimal": ","}, [1234, 5]),
        ("x\n1,5\n2,5\n", "--decimal", {"decimal": ","}, [1.5]),
    ],
)
def test_an_option_settles_what_is_ambiguous(read, content, flag, options, first_row):
    with pytest.raises(ValueError, match=f"t.csv.*may .*{flag}"):
        read(content)
    assert read(content, **options).iloc[0].tolist() == first_row


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "t.csv is empty"),
        (bytes(range(256)), {}, "t.csv is a binary file"),
        ("a,b\n", {}, "t.csv has a header but no rows"),
        ("a,b\nx,y\n", {}, "no column of numbers"),
        ("a,b\n1,oops\n2,3\n4,5\n", {}, "line 2, column 'b': 'oops'"),
        ("a,b\n1,\nx,y\n3,4\n5,6\n", {}, "line 3, column 'a': 'x'"),
        ("a\noops\n2\n4\n", {}, "line 2, column 'a': 'oops'"),
        ("a,b\nfew,few\n2,3\n4,5\n", {}, "line 2, column 'a': 'few'"),
        ("a,b,c\nerror,error,error\n2,3,4\n4,5,6\n", {}, "line 2, column 'a': 'error'"),
        ("a;b\n1,5;2,5\n3.5;1\n", {}, "line 3, column 'a': '3.5'.*--decimal"),
        ("a,b\n1,2\n3\n4,5\n6,7\n", {}, "line 3: '3' has 1 cell"),
        ("a,b\n1,2\n3,4,5\n4,5\n6,7\n", {}, "line 3: '3,4,5' has 3 cell"),
        ('a,b\n1,x\n2,"y\n3,z\n', {}, "line 3: a cell opens with"),
        ("a,é\n1,é\n".encode() + b"2,\xe9\n", {}, "line 3.*not valid utf-8.*--encoding"),
        (CLEAN, {"columns": ["snow"]}, "no column 'snow'.*'rain'"),
        (CLEAN, {"columns": ["site"]}, "line 2, column 'site': 'Alp'"),
        (CLEAN, {"columns": []}, "--columns"),
        (CLEAN, {"encoding": "klingon"}, "--encoding"),
        (CLEAN, {"delimiter": "::"}, "--delimiter"),
        (CLEAN, {"decimal": ";"}, "--decimal"),
    ],
)
def test_bad_tables_are_explained(read, content, options, message):
    with pytest.raises(ValueError, match=message):
        read(content, **options)


@pytest.mark.parametrize("name", ["t.csv.gz", "t.parquet"])
def test_damaged_and_missing_files_are_named(read, tmp_path, name):
    with pytest.raises(FileNotFoundError, match=name):
        read_table(tmp_path / name)
    with pytest.raises(OSError, match=name):
        read(gzip.compress(CLEAN.encode())[:-12], name)


def test_parquet_keeps_row_order_and_leaves_out_the_index(tmp_path, monkeypatch):
    monkeypatch.setattr(parquet, "BLOCK_BYTES", 1)
    frame = pd.DataFrame({"x": np.arange(48), "who": "a"}, index=np.arange(48) ** 2)
    for n in range(12):
        frame[4 * n : 4 * n + 4].to_parquet(tmp_path / f"part.{n}.parquet", row_group_size=2)
    assert is_table(tmp_path)
    lazy = pickle.loads(pickle.dumps(read_table(tmp_path)))
    assert lazy.npartitions == 24
    assert lazy.compute().to_dict("list") == {"x": list(range(48))}


def test_partitioned_parquet(tmp_path):
    EXPECTED.assign(zone=["a", "b", "b"]).to_parquet(tmp_path, partition_cols=["zone"])
    assert is_table(tmp_path)
    pd.testing.assert_frame_equal(read_table(tmp_path).compute().reset_index(drop=True), EXPECTED)


def test_is_table_imports_no_pandas(tmp_path):
    code = (
        "import sys; from kexp_dask.io.tables import is_table;"
        "print(*map(is_table, ['a.TSV.gz', 'a.parquet', 'a.tif', '.']), 'pandas' in sys.modules)"
    )
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)
    assert printed.split() == ["True", "True", "False", "False", "False"]


@pytest.mark.parametrize("name", ["ais.csv", "seismic.csv", "leukemia.csv.gz"])
def test_public_tables_equal_pandas(data_dir, name):
    expected = pd.read_csv(data_dir / name).select_dtypes("number")
    frame = read_table(data_dir / name).compute()
    assert list(frame) == list(expected)
    np.testing.assert_allclose(frame, expected, rtol=1e-15)
