"""The tables and folders that simulation codes write."""

import bz2
import gzip
import lzma

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchfgp.errors import DataWarning, FileError
from torchfgp.io import Table, align_rows, read_runs, read_table, write_table

TIMES = np.array([0.0, 0.5, 2.0])
Y = np.arange(12.0).reshape(4, 3) + 0.5
DESIGN = Table(np.zeros((4, 1)), ids=("1", "2", "3", "10"), source="design")
LONG = pd.DataFrame({"run": np.repeat([1, 2, 3, 10], 3), "time [s]": np.tile(TIMES, 4), "T (K)": Y.reshape(-1)})


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def read(tmp_path):
    def read(text, name="", **options):
        (tmp_path / "table.txt").write_text(text, "utf-8")
        return read_table(f"table.txt:{name}", **options)

    return read


@pytest.mark.parametrize("name", ["eval_id", "realization", "ensemble_member", "Trial", "job", "Design Point"])
def test_the_usual_id_columns_are_no_inputs(read, name):
    table = read(f",{name},a\n0,7,1.5\n1,9,2.5\n")
    assert (table.names, table.ids) == (("a",), ("7", "9"))


def test_dakota_tables_and_wildcards(read):
    text = "%eval_id interface  x1  x2 response_fn_1 response_fn_2\n1  NO_ID  0.5 1.5 2 3\n2  NO_ID  0.25 1 4 5\n"
    assert read(text).names == ("x1", "x2", "response_fn_1", "response_fn_2")
    table = read(text, "response_fn_*")
    assert (table.values.tolist(), table.ids) == ([[2, 3], [4, 5]], ("1", "2"))
    assert read(text, "2,3").names == ("x1", "x2")
    with pytest.raises(FileError, match="no column 'obj"):
        read(text, "obj*")


@pytest.mark.parametrize(
    ("header", "row", "names"),
    [
        ("# Probe 0 (0 0 1)\n# Probe 1 (0 1 1)\n#  Probe 0 1\n# Time", "0.1 (1 2 3) (4 5 6)", "probe0_x probe1_z"),
        ("# Probe 0 (0 0 1)\n# Probe 1 (0 1 1)\n# Time 0 1", "0.1 1 2", "probe0 probe1"),
        (
            "# CofR : (0 0 0)\n# Time forces(pressure viscous)",
            "0.1\t((1 2 3) (4 5 6))",
            "forces_pressure_x forces_viscous_z",
        ),
        ("#\n# Time (total_x total_y total_z)", "0.1 (1 2 3e0)", "total_x total_z"),
        ("# Faces : 12\n# Time areaAverage(p) areaAverage(U)", "0.1 1 (2 3 4)", "areaAverage(p) areaAverage(U)_z"),
    ],
)
def test_openfoam_vectors_are_columns(read, header, row, names):
    table = read(f"{header}\n{row}\n{row}\n")
    assert table.values[1].tolist() == [0.1, *range(1, len(table.names))]
    assert [table.names[0], table.names[1], table.names[-1]] == ["Time", *names.split()]


@pytest.mark.parametrize(
    "table",
    [
        "% X    T (K) @ t=0    T (K) @ t=0.5\n1 300 301\n2 302 303\n",
        "% X T (K) @ t=0 T (K) @ t=0.5\n1 300 301\n2 302 303\n",
        "% X,T (K) @ t=0,T (K) @ t=0.5\n1,300,301\n2,302,303\n",
    ],
)
def test_comsol_headers_give_names_units_and_times(read, table):
    text = '% Model,heat.mph\n% Date,"Aug 12 2025, 05:58"\n% Dimension,1\n% Length unit,m\n' + table
    assert read(text).names == ("X", "T (K) @ t=0", "T (K) @ t=0.5")
    picked = read(text, "T*")
    assert (picked.coords.tolist(), picked.quantity, picked.unit) == ([[0], [0.5]], "T", "K")


@pytest.mark.parametrize(
    "text",
    [
        "run,a\nr1,l.5\nr2,2.5\nr3,3.5\n",
        "run,a\nr1,oops\nr2,2.5\nr3,3.5\n",
        "metal,mesh,a\ncu,fine,1.o\ncu,fine,2.5\nal,coarse,3.5\n",
        "a\n1O\n2\n3\n",
        "a,b\n1..5,2.5.\n2,3\n3,4\n",
        "a b\n***** *****\n2 3\n3 4\n",
        "run,a,b\n1,x,2.5\n2,3,4\n3,4,5\n",
    ],
)
def test_a_typo_in_the_first_row_is_an_error_at_that_line(read, text):
    with pytest.raises(FileError, match="line 2"):
        read(text)


def test_words_and_truth_values_are_levels(read):
    table = read("a,limiter,wet\n1.5,none,TRUE\n2.5,minmod,false\n3.5,none,\n")
    assert table.levels == (None, ("minmod", "none"), ("False", "True"))
    assert table.to_frame().iloc[:2].to_dict("list") == {"a": [1.5, 2.5], "limiter": ["none", "minmod"], "wet": [1, 0]}
    write_table("again.csv", table.select(["limiter", "a"]))
    assert read_table("again.csv").to_frame().equals(table.select(["limiter", "a"]).to_frame())
    with pytest.raises(FileError, match="column 'limiter': text"):
        np.asarray(table)


def test_levels_among_numbers_must_be_declared(read):
    assert read("metal,a\ntin,1.5\nnone,2.5\n").ids == ("tin", "none")
    assert read("a,alloy\n1.5,steel\n2.5,7075\n", categorical=["alloy"]).levels[1] == ("7075", "steel")
    text = "a,alloy\n1.5,6061\n2.5,7075\n3.5,steel\n"
    with pytest.raises(FileError, match=r"line 4, column 'alloy'.*categorical"):
        read(text)
    assert read(text, categorical=["alloy"]).levels[1] == ("6061", "7075", "steel")
    with pytest.raises(FileError, match=r"line 2.*'1\.5 mm'"):
        read("a,size\n1,1.5 mm\n2,2.5 mm\n")


def test_frames_are_written_with_their_words_and_whole_numbers(tmp_path):
    write_table("x.csv", pd.DataFrame({"metal": ["=cu", "al"], "layers": [1, 2], "a": [0.1, np.nan]}))
    assert (tmp_path / "x.csv").read_text() == "run,metal,layers,a\n0,'=cu,1,0.1\n1,al,2,nan\n"
    assert read_table("x.csv").to_frame()["metal"].tolist() == ["=cu", "al"]


def test_codes_for_missing_values(read):
    text = "a,b\n1.5,-9999\nfailed,2\n3,4\n"
    np.testing.assert_array_equal(read(text, missing=[-9999, "failed"]).values, [[1.5, np.nan], [np.nan, 2], [3, 4]])
    with pytest.warns(DataWarning, match="missing=-9999"):
        read(text, missing="failed")
    np.save("y.npy", np.float32([[1, -999.9]]))
    np.testing.assert_array_equal(read_table("y.npy", missing=-999.9).values, [[1, np.nan]])


@pytest.mark.parametrize("packer", [gzip, bz2, lzma])
def test_compressed_files_of_any_format(tmp_path, packer):
    for name in ("y.csv", "y.npy"):
        write_table(name, Y)
        (tmp_path / "packed").write_bytes(packer.compress((tmp_path / name).read_bytes()))
        np.testing.assert_array_equal(read_table("packed").values, Y)


def test_parquet_keeps_ids_levels_and_lists():
    pytest.importorskip("pyarrow")
    frame = pd.DataFrame({"metal": list("abab"), "T": list(Y), "n": [1, 2, 3, 4]}, pd.Index([4, 3, 2, 1], name="job"))
    for write in (frame.to_parquet, frame.to_feather):
        write("y.bin")
        table = read_table("y.bin")
        assert (table.ids, table.levels[0]) == (("4", "3", "2", "1"), ("a", "b"))
        np.testing.assert_array_equal(read_table("y.bin:T_*").values, Y)


@settings(max_examples=15)
@given(st.permutations(range(12)), st.permutations(list(LONG)))
def test_a_long_table_in_any_order(rows, columns):
    LONG.iloc[rows][columns].to_csv("long.csv")
    for table in (align_rows(read_table("long.csv"), DESIGN), read_runs("long.csv")):
        np.testing.assert_array_equal(table.values, Y)
        assert table.coords[:, 0].tolist() == TIMES.tolist()
        assert (table.dims, table.axes["time"].unit, table.quantity, table.unit) == (("run", "time"), "s", "T", "K")


def test_a_long_table_with_unusual_names_no_names_or_dates():
    odd = LONG.set_axis(["scenario", "tau", "v"], axis=1).astype({"scenario": str})[["v", "tau", "scenario"]]
    odd.assign(scenario="c" + odd["scenario"]).to_csv("odd.csv", index=False)
    LONG.to_csv("bare.csv", index=False, header=False)
    dates = pd.Timestamp("1970-01-01") + pd.to_timedelta(LONG["time [s]"], "D")
    LONG.drop(columns="time [s]").assign(date=dates).to_csv("dates.csv", index=False)
    for name in ("odd.csv", "bare.csv", "dates.csv"):
        table = align_rows(read_table(name), DESIGN)
        assert (table.values.tolist(), table.coords[:, 0].tolist()) == (Y.tolist(), TIMES.tolist())


def test_what_a_long_table_lacks_is_missing_and_what_it_repeats_is_refused():
    LONG.drop([1, 6, 7, 8]).to_csv("long.csv", index=False)
    with pytest.warns(DataWarning, match=r"run\(s\) 3, which count as failed"):
        values = align_rows(read_table("long.csv"), DESIGN).values
    np.testing.assert_array_equal(values, np.where(np.isin(np.arange(12), [1, 6, 7, 8]).reshape(4, 3), np.nan, Y))
    pd.concat([LONG, LONG[:1]]).to_csv("long.csv", index=False)
    with pytest.raises(FileError, match="run '1' has two rows at 0"):
        align_rows(read_table("long.csv"), DESIGN)


def test_long_tables_of_maps_and_of_named_outputs():
    index = pd.MultiIndex.from_product([[1, 2, 3, 10], [5.0, 6.0], [0.0, 1.0]], names=["member", "lat", "lon"])
    pd.Series(np.arange(16.0), index, name="T")[::-1].to_csv("maps.csv")
    np.testing.assert_array_equal(align_rows(read_table("maps.csv"), DESIGN).values, np.arange(16).reshape(4, 2, 2))
    wide = pd.DataFrame(Y, pd.Index([1, 2, 3, 10], name="run"), ["drag", "lift", "mass"])
    wide.reset_index().melt("run").to_csv("named.csv", index=False)
    table = align_rows(read_table("named.csv"), DESIGN)
    assert table.names == tuple(wide) and table.values.tolist() == Y.tolist()


def test_a_column_for_each_run_is_paired_by_its_header():
    pd.DataFrame(Y.T[:, ::-1], pd.Index(TIMES, name="time"), ["run10", "run3", "run2", "run1"]).to_csv("y.csv")
    np.testing.assert_array_equal(align_rows(read_table("y.csv"), DESIGN).values, Y)


def test_pairing_by_position_warns_when_ids_are_out_of_order():
    with pytest.warns(DataWarning, match="out of order"):
        align_rows(Table(Y, ids=("1", "10", "2", "3")), Table(Y))


RUN_WRITERS = {
    "vector.npy": np.save,
    "field.npy": lambda path, y: np.save(path, y.reshape(1, 3, 1)),
    "column.txt": np.savetxt,
    "named.csv": lambda path, y: write_table(path, y[None], names=["drag", "lift", "mass"]),
    "results.out": lambda path, y: path.write_text("".join(f"{value} f{k}\n" for k, value in enumerate(y))),
    "curve.csv": lambda path, y: write_table(path, np.c_[y, TIMES], names=["T", "t"]),
    "mesh.csv": lambda path, y: write_table(path, np.c_[TIMES, TIMES**2, y][::-1], names=["x", "y", "T"]),
}


@pytest.mark.parametrize("name", RUN_WRITERS)
def test_empty_and_absent_run_files_are_failed_runs(tmp_path, name):
    (folder := tmp_path / "runs").mkdir()
    RUN_WRITERS[name](folder / f"1_{name}", Y[0])
    RUN_WRITERS[name](folder / f"10_{name}", Y[3])
    (folder / f"2_{name}").touch()
    (folder / "job.log").write_text("step 1 of 2")
    with pytest.warns(DataWarning) as caught:
        values = align_rows(read_runs(folder), DESIGN).values.reshape(4, 3)
    np.testing.assert_array_equal(values, Y * np.array([[1], [np.nan], [np.nan], [1]]))
    assert f"2_{name}" in str(caught[0].message) and "run(s) 3," in str(caught[1].message)


def test_a_design_without_ids_is_counted_only_where_the_file_names_allow():
    runs = Table(Y[:3], ids=("1", "2", "4"), gathered=True)
    with pytest.warns(DataWarning, match=r"run\(s\) 3,"):
        np.testing.assert_array_equal(align_rows(runs, Table(Y)).values[:, 0], [0.5, 3.5, np.nan, 6.5])
    with pytest.raises(FileError, match="column of run ids"):
        align_rows(Table(Y[:3], ids=("1", "2", "3"), gathered=True), Table(Y))
