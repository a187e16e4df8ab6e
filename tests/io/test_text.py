"""Text tables as people save them."""

import subprocess
import sys
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchfgp.errors import DataWarning, FileError, InputError
from torchfgp.io import Table, _source, _text, align_rows, read_table

VALUES = [[1.5, 2000.25], [-0.125, 4.0], [0.003, 6.5]]
CLEAN = "a,b\n1.5,2000.25\n-0.125,4\n3e-3,6.5\n"
SPACED = CLEAN.replace(",", " ")
NAN = np.nan


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "table.txt"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, **options)

    return read


SAME_TABLE = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "windows": CLEAN.replace("\n", "\r\n") + "\x1a",
    "old mac": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "aligned tabs": "a\tb\n1.5\t\t2000.25\n-0.125\t\t4\n3e-3\t\t6.5\n".replace("a\t", "a\t\t"),
    "spaces": "  " + SPACED.replace(" ", "   "),
    "padded": CLEAN.replace(",", " , "),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "decimal commas and spaces": SPACED.replace(".", ","),
    "quoted decimal commas": 'a,b\n"1,5","2000,25"\n"-0,125",4\n"0,003","6,5"\n',
    "thousands": CLEAN.replace("2000.25", '"2,000.25"'),
    "german thousands": "a;b\n1,5;2.000,25\n-0,125;4\n0,003;6,5\n",
    "excel hint": "sep=|\n" + CLEAN.replace(",", "|"),
    "title": "Shot 104, second try, 12 March\n\n" + CLEAN,
    "padded title": "Results,\n,\n" + CLEAN + ",\n",
    "comments": "# made by hand\n" + CLEAN.replace("4\n", "4\n# 9,9\n\n") + "% end\n",
    "trailing comment": SPACED.replace("4\n", "4 # rerun\n"),
    "header in a comment": "# two inputs of the model\n# " + SPACED.replace("b\n", "b\n#------\n"),
    "numpy header": "# a b\n" + CLEAN[4:],
    "units": CLEAN.replace("b\n", "b\n[s],[m/s]\n"),
    "bare units": CLEAN.replace("b\n", "b\ns,m/s\n"),
    "quoted names": CLEAN.replace("a,b", '"a", "b"'),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "margin": "".join(f",{line}\n" for line in CLEAN.split()),
    "fortran": "a b\n0.15D+01 2.00025d3\n-.125E+000 4.\n0.3-002 +6.5\n",
    "typographic minus": CLEAN.replace("-0", "\u22120"),
    "full-width": CLEAN.replace("a", "\uff41").replace("6.5", "\uff16\uff0e\uff15"),
    "fenced and coloured": "```\n" + CLEAN.replace("6.5", "\x1b[32m6.5\x1b[0m") + "```\n",
    "pandas index": ",a,b\n0,1.5,2000.25\n1,-0.125,4\n2,3e-3,6.5\n",
    "r row names": '"a" "b"\n"1" 1.5 2000.25\n"2" -0.125 4\n"3" 3e-3 6.5\n',
    "text ids under a title": "Runs,,\nshot,a,b\nA 1,1.5,2000.25\nB 1,-0.125,4\nC 1,3e-3,6.5\n",
    "ids last": "a,b,Run ID\n1.5,2000.25,7\n-0.125,4,8\n3e-3,6.5,9\n",
    "notes": 'a,b,Notes\n1.5,2000.25,"two\nlines"\n-0.125,4,\n3e-3,6.5,fine\n',
}


@pytest.mark.parametrize("form", SAME_TABLE)
def test_every_form_gives_the_same_table(read, form):
    table = read(SAME_TABLE[form])
    assert table.names == ("a", "b")
    assert table.values.tolist() == VALUES


@pytest.mark.parametrize(
    ("content", "options", "values", "names", "ids"),
    [
        (CLEAN[4:], {}, VALUES, None, None),
        ("# 9,9\n" + CLEAN[4:], {}, VALUES, None, None),
        ("10m,20m\n1.5,2\n", {}, [[1.5, 2]], ("10m", "20m"), None),
        ("7\n", {}, [[7]], None, None),
        ("peak speed\n1,5\n2,25\n", {}, [[1.5], [2.25]], ("peak speed",), None),
        ("a,b\n1,5\n2,25\n", {}, [[1, 5], [2, 25]], ("a", "b"), None),
        ("1,5\n2,25\n", {"decimal": ","}, [[1.5], [2.25]], None, None),
        ("#t [s] v [m/s]\n1 2\n", {}, [[1, 2]], ("t [s]", "v [m/s]"), None),
        ("yield stress   wave speed\n1 2\n", {}, [[1, 2]], ("yield stress", "wave speed"), None),
        ("a,b\nNA,n/a\n#N/A,2\n3.5,\n", {}, [[NAN, NAN], [NAN, 2], [3.5, NAN]], ("a", "b"), None),
        ("id,a,b\nx,,\ny,1,2\n", {}, [[NAN, NAN], [1, 2]], ("a", "b"), ("x", "y")),
        ("a,b,c\n1,2,\n3,4,\n", {}, [[1, 2, NAN], [3, 4, NAN]], ("a", "b", "c"), None),
        ("index,a\n1.33,2\n1.5,3\n", {}, [[1.33, 2], [1.5, 3]], ("index", "a"), None),
        ("run,a\n1,2\n2,3\n", {"id_column": False}, [[2], [3]], ("a",), None),
        ("a,k\n1.5,8\n2.5,9\n", {"id_column": "K"}, [[1.5], [2.5]], ("a",), ("8", "9")),
        ("run,a,b,c\n1,2,x,3\n2,4,x,5\n", {"columns": ["C", 0]}, [[3, 2], [5, 4]], ("c", "a"), ("1", "2")),
        ("2 3\na b c\n1 2 3\n", {"skip": 1}, [[1, 2, 3]], ("a", "b", "c"), None),
        ("a\tb\n1,234\t5\n", {"decimal": "."}, [[1234, 5]], ("a", "b"), None),
        ("масса,b\n1.5,2\n".encode("cp1251"), {"encoding": "cp1251"}, [[1.5, 2]], ("масса", "b"), None),
    ],
)
def test_layouts_and_options(read, content, options, values, names, ids):
    table = read(content, **options)
    np.testing.assert_array_equal(table.values, values)
    assert (table.names, table.ids) == (names, ids)


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("run,0.5,1.5\n1,10,20\n2,30,40\n", {}),
        ("run;0,5;1,5\nA;10;20\nB;30;40\n", {}),
        ("t=0.5,t=1.5\n10,20\n30,40\n", {}),
        ("0.5,1.5\n10,20\n30,40\n", {"header": True}),
        ("time,r1,r2\n0.5,10,30\n1.5,20,40\n", {"transpose": True}),
    ],
)
def test_a_header_of_numbers_gives_coordinates(read, content, options):
    table = read(content, **options)
    assert table.values.tolist() == [[10, 20], [30, 40]]
    assert table.coords.tolist() == [[0.5], [1.5]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows of numbers"),
        ("a,b\n", "no rows of numbers"),
        ("1,5\n2,25\n", "line 1.*decimal comma"),
        ("a\tb\n1,234\t5\n", "line 2.*decimals or thousands"),
        ("a;b\n1,5;2,5\n1.234;3,5\n", "line 3, column 'a'.*decimal mark"),
        (CLEAN + "1.5\n", "line 5: 1 cell"),
        (CLEAN + "1,2,3\n", "line 5: 3 cell"),
        (CLEAN + "1,2.o\n", "line 5, column 'b': '2.o'"),
        (CLEAN + "1,2_0\n", "line 5, column 'b'"),
        ("1.5,2.o\n" + CLEAN[4:], "line 1.*'2.o' is text"),
        ("a\n1.5x\n2.5\n", "line 2.*'1.5x' is text"),
        ("1.5 2\n1 2 3\n4 5 6\n", "line 1.*neither"),
        ("a,b,c\n1.5,2\n3.5,4\n", "line 1.*one name"),
        (CLEAN + '"1,2\n3,4\n', "line 5.*never closed"),
        (b"1 2\n\0\0\0\1\2\3", "binary"),
        (b"\x1f\x8b\x08", "gzip"),
    ],
)
def test_errors_name_the_file_line_and_cause(read, content, message):
    with pytest.raises(FileError, match=f"table.txt.*{message}"):
        read(content)


@pytest.mark.parametrize(
    ("content", "message", "names"),
    [
        ("\xb5,b\n1.5,2\n".encode("cp1252"), "cp1252", ("\xb5", "b")),
        ("0,1,2\n.5,.6,.7\n", "counts the columns", None),
        ("t,v\nticks,knots\n1.5,2\n", "units", ("ticks", "knots")),
        ("a,b\n1.5,tin\n2.5,tin.\n", "'tin.' beside 'tin'", ("a", "b")),
        ("a,b\n1.5,tin\n2.5,TIN\n", "'tin' beside 'TIN'", ("a", "b")),
        ("id,a\nx,1\nTotal,1\n", "Total", ("a",)),
    ],
)
def test_guesses_are_announced(read, content, message, names):
    with pytest.warns(DataWarning, match=message):
        assert read(content).names == names


@pytest.mark.parametrize(
    "options", [{"decimal": ";"}, {"delimiter": "ab"}, {"header": 0}, {"columns": "a"}, {"encoding": "rot13"}]
)
def test_bad_options_are_named(read, options):
    with pytest.raises(InputError, match=next(iter(options))):
        read(CLEAN, **options)


def test_a_fault_far_down_keeps_its_line_number(read):
    with pytest.raises(FileError, match="line 60002, column 'b'"):
        read("a,b\n" + "1.5,2\n" * 60_000 + "1,x\n")


@pytest.mark.parametrize(
    ("module", "limit"), [(_text, "MAX_TEXT_BYTES"), (_text, "MAX_LINE_LENGTH"), (_source, "MAX_VALUES")]
)
def test_limits(read, monkeypatch, module, limit):
    monkeypatch.setattr(module, limit, 5)
    with pytest.raises(FileError, match="limit"):
        read(CLEAN)


def test_a_suffix_picks_columns(read, tmp_path):
    read(CLEAN)
    assert read_table(f"{tmp_path / 'table.txt'}:B,0").values.tolist() == [row[::-1] for row in VALUES]


def test_a_missing_file_suggests_its_neighbour(read, tmp_path):
    read(CLEAN)
    with pytest.raises(FileError, match=r"did you mean 'table\.txt'"):
        read_table(tmp_path / "tabel.txt")


PIECES = [*'\n\n\n,,;\t "#|.-', "1", "2.5", "1,5", "run", "time", "a", "NA", "[s]", "1e999", "\xb2", "\r", "sep=", "0"]
OPTIONS = {
    "header": st.booleans(),
    "transpose": st.booleans(),
    "id_column": st.sampled_from([0, -1, "a", False, True]),
    "columns": st.sampled_from([[0], ["a", 1]]),
    "decimal": st.sampled_from(".,"),
    "delimiter": st.sampled_from(" ,;"),
}


@settings(max_examples=300)
@given(
    st.lists(st.sampled_from(PIECES), max_size=30).map("".join) | st.binary(max_size=40),
    st.fixed_dictionaries({}, optional=OPTIONS),
)
def test_anything_gives_a_table_or_a_clear_error(read, content, options):
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        try:
            assert read(content, **options).values.size
        except FileError as error:
            assert "table.txt" in str(error)


def test_rows_are_paired_by_id():
    design = Table(np.zeros((3, 1)), ids=("1", "2", "10"), source="design")
    outputs = Table(np.array([[10.0], [1.0], [2.0]]), ids=("010", "1.0", "2"), source="outputs")
    assert align_rows(outputs, design).to_frame()[0].to_dict() == {"1": 1, "2": 2, "10": 10}
    for ids, message in ((("1", "2", "3"), "lacks run.* 10 "), (("1", "2", "02"), "twice")):
        with pytest.raises(FileError, match=message):
            align_rows(Table(np.zeros((3, 1)), ids=ids), design)
    with pytest.raises(FileError, match="transpose=true"):
        align_rows(Table(np.zeros((2, 3))), design)


def test_public_text_files_read_as_they_are(shared_data):
    files = [f for f in shared_data.glob("*/*") if f.is_file() and f.suffix != ".npz" and f.name != "LICENSE"]
    assert files
    for file in files:
        header = file.read_text()[0] in 'at"'
        expected = np.loadtxt(file, delimiter="," if file.suffix == ".csv" else None, skiprows=int(header))
        np.testing.assert_array_equal(read_table(file).values.squeeze(), expected)


def test_reading_imports_neither_torch_nor_pandas(read, tmp_path):
    read(CLEAN)
    code = "import sys, torchfgp.io as io; io.read_table(sys.argv[1]); assert not {'torch', 'pandas'} & {*sys.modules}"
    subprocess.run([sys.executable, "-c", code, tmp_path / "table.txt"], check=True)
