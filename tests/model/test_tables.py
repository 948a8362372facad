"""Tables and other result files, as spreadsheets and solvers save them."""

import json
import re
from pathlib import Path
from types import SimpleNamespace

import h5py
import numpy as np
import pytest

from mlqmc_cli.core.tabular import TableError, read_table
from mlqmc_cli.errors import ModelUnavailable, SampleError
from mlqmc_cli.model.program import dakota
from mlqmc_cli.model.program.data_files import SelectionError
from mlqmc_cli.model.program.formats import Place, formatted
from mlqmc_cli.model.program.printout import Printout
from mlqmc_cli.model.program.results import Results
from mlqmc_cli.model.program.selection import ResultFile, select
from mlqmc_cli.model.spec import ModelSpec

pytestmark = pytest.mark.usefixtures("folder")
DAKOTA = Path(__file__).parents[1] / "fixtures" / "dakota"


def saved(content):
    Path("file").write_bytes(content if isinstance(content, bytes) else content.encode())
    return Path("file")


def read(content, mark=None, **table):
    path = content if isinstance(content, Path) else saved(content)
    return select(ResultFile(path), table, mark).tolist()


@pytest.mark.parametrize(
    "content",
    [
        "id,tip\n1,0.5\n2,1250\n",
        "\ufeffID ; Tip [mm]\r\n1;0,5\r\n;\r\n2;1.250,0\r\n".encode("utf-16"),
        "sep=;\nPrüfung: tip\n\nid;tip;\n1;0,5;\n2;1250;\n".encode("cp1252"),
        'tip results,\n,\n"id","tip"\n1,"0.5"\n2,"1,250.0"\n',
        'id,note,tip\n1,"two\nlines",5.0D-1\n2,,1250\n',
        "id\ttip\n\t[mm]\n1\t0.5\n2\t1\u202f250\r",
        "tip\n0,5\n1250\n",
        "| id | tip |\n|---|---|\n| 1 | 0.5 |\n| 2 | 1250 |",
    ],
)
def test_a_spreadsheets_table_is_read_however_it_was_saved(content):
    assert read_table(saved(content), ["tip"]).numbers("tip") == [0.5, 1250]


@pytest.mark.parametrize(
    ("content", "says"),
    [
        ("id;tip\n1;1,250\n", "line 2: '1,250' may have a decimal comma"),
        ("id;tip\n1;0,5\n2;1.250\n", "line 3: '1.250' has a point"),
        ("id,tip\n1,0,5\n", "line 2 has 3 cells, not 2. Are there decimal commas"),
        ("id,tip\n1,0.5\nTotal,0.5\n", "line 3: the row 'Total'"),
        ("id,tip\n1,0.5 mm\n", "line 2: column 'tip' holds '0.5 mm'"),
        ("id,tip,tip\n1,2,3\n", "2 columns are called"),
        ("id,tips\n1,2\n", "Did you mean 'tips'"),
        ('id,tip\n1,"2\n', "never closed"),
        ("tip\n(2.75)\n1.5\n", "line 2: column 'tip' holds"),
        ("id,tip\n", "no rows"),
        (b"PK\3\4", "workbook"),
    ],
)
def test_a_doubtful_table_is_refused_with_line_and_cause(content, says):
    with pytest.raises(TableError, match=says):
        read_table(saved(content), ["tip"]).numbers("tip")


CURVE = "t,u\n0,0\n1,2\n4,-4\n"
BLOCKS = " forces\n 1 5.0\n\n displacements at 1\n\n 7 1.0\n displacements at 2\n\n 7 2.0\n 9 3.0\n\n stresses\n 7 8.0\n"  # noqa: E501


@pytest.mark.parametrize(
    ("content", "table", "expected"),
    [
        (CURVE, {"column": "u"}, [0, 2, -4]),
        (CURVE, {"column": 1, "row": -1}, -4),
        (CURVE, {"column": "u", "reduce": "max_abs"}, 4),
        (CURVE, {"column": "u", "reduce": "mean"}, -2 / 3),
        (CURVE, {"column": "u", "reduce": "mean", "against": "t"}, -2 / 4),
        (CURVE, {"column": "u", "reduce": "integral", "against": "t"}, -2),
        (CURVE, {"column": "t", "reduce": "rms", "against": "t"}, 4 / 3**0.5),
        (CURVE, {"column": "u", "against": "t", "at": [0.5, 2.5]}, [1, -1]),
        (
            CURVE,
            {"column": "u", "against": 0, "at": {"start": 0, "stop": 4, "count": 3}},
            [0, 0, -4],
        ),
        (CURVE, {"column": "u", "where": {"t": 1}}, 2),
        (BLOCKS, {"column": 1, "after": "displacements"}, [2, 3]),
        (BLOCKS, {"column": -1, "after": "displacements", "where": {"0": 9}}, 3),
        (
            "# Forces\n# Time \tCd \tCl\n1 \t0.5 \t2\n2 \t0.25 \t3\n",
            {"column": "Cd", "row": -1},
            0.25,
        ),
        ("time (s)  tip (mm)\n s  mm\n 1  2\nEnd of run 1\n", {"column": "tip"}, [2]),
        ("n v(out)\n---\n0\t1.5\t\nPage 2\nn v(out)\n1\t2.5\t\n", {"column": "v(out)"}, [1.5, 2.5]),
        ("part mass\nweb 2\nflange 3\n", {"column": "mass", "where": {"part": "Flange"}}, 3),
        (json.dumps({"a": {"b.c": [1, {"d": 5}]}}), {"key": "a.b.c[1].d"}, 5),
        (json.dumps({"h": [{"u": 1}, {"u": 7}]}), {"key": "h", "column": "u", "reduce": "max"}, 7),
    ],
)
def test_a_solvers_result_is_picked_out(content, table, expected):
    assert read(content, **table) == pytest.approx(expected, abs=1e-15)


def test_arrays_come_from_npy_npz_and_hdf5():
    array = np.array([[0.0, 1], [2, 5]])
    np.save("a.npy", array)
    np.savez("a.npz", u=array)
    with h5py.File("a.h5", "w") as file:
        file["step/u"] = array
        file["packed"] = np.array([10, -999], np.int16)
        file["packed"].attrs.update(scale_factor=[0.5], add_offset=[100], _FillValue=[-999])
    assert read(Path("a.h5"), key="packed", row=0) == 105
    assert np.isnan(read(Path("a.h5"), key="packed", row=1))
    assert read(Path("a.npy"), column=1, against=0, at=[1]) == 3
    assert read(Path("a.npz"), key="u", row=-1) == [2, 5]
    assert read(Path("a.h5"), key="/step/u", reduce="sum") == 8
    np.save("a.npy", np.array([{}]))
    with pytest.raises(SelectionError, match="cannot be read"):
        read(Path("a.npy"))


@pytest.mark.parametrize(
    ("content", "table", "says"),
    [
        (CURVE, {"column": "u", "against": "t", "at": [5]}, "leaves out 5. Did the solver stop"),
        (CURVE + "2,0\n", {"column": "u", "against": "t", "at": [1]}, "does not rise"),
        (CURVE + "5", {"column": "t", "row": -1}, "line 5 has 1 cells"),
        (CURVE + "5,*****\n", {"column": "u", "row": -1}, r"holds '\*"),
        (CURVE + "*****,*****\n", {"column": "u", "row": -1}, r"holds '\*"),
        ("t u v\n1 2 3\n2.0-3.0 4\n", {"column": "v", "row": -1}, "line 3 has 2 cells"),
        (CURVE, {"column": "u", "row": 3}, "from 0 to 2"),
        (BLOCKS, {"column": 1}, "set `after`"),
        ("1,5\n2,5\n", {"column": 0}, "decimal comma, or two numbers"),
        ('{"tip": null}', {"key": "tip"}, "holds None"),
        ('{"tip": 1}', {"key": "tips"}, "Did you mean 'tip'"),
    ],
)
def test_a_result_that_is_not_there_is_never_guessed(content, table, says):
    with pytest.raises((TableError, SelectionError), match=says):
        read(content, **table)


MAX, NAMED = {"column": 1, "reduce": "max"}, {"column": "u", "reduce": "max"}
AFTER = MAX | {"after": "disp"}
TITLED = "disp\n1 1\n2 2\nPAGE 2\ndisp\n3 9\n"


@pytest.mark.parametrize(
    ("content", "table", "expected"),
    [
        ("part,u,note\nbeam,90,\ncolumn,50,buckles\nbrace,70,\n", NAMED, 90),
        ("note,u\n,10\nhigh,20\n,90\n", NAMED, 90),
        ("case,u\n1,10\n2,20\nwind,90\n", NAMED, 90),
        ("case u\n1 10\nwind 90\n2 20\n", NAMED, 90),
        ("case u\n1 10\nwind 90\n", NAMED | {"before": ""}, 90),
        ("case u\n1 10\nElapsed 90\n", NAMED | {"before": "Elapsed"}, 10),
        ("case u\n1 10\n\nElapsed 90\n", NAMED, 10),
        ("part u\nweb 10\nElapsed: 90\nDone\n", NAMED, 10),
        ("n,u\n1,1\n2,2\nTotal,3\n", NAMED, 2),
        ("part,u\na,1\nb,2\nTotal,3\n", NAMED | {"before": "Total"}, 2),
        ("part,u\na,1\nb,2\nTotal,3\n", {"column": "u", "where": {"part": "total"}}, 3),
        ("# disp\n1 1\n2 2\n\n# reactions\n1 100\n", AFTER, 2),
        ("disp\n1 1\n2 2\nPAGE 2\n3 9\n", AFTER, 9),
        ("disp\n1 1\n2 2\n\nPAGE 2\nforces\n1 9\n", AFTER, 2),
        ("disp\n1 1\n2 2\n\nforces\n7 9\n", AFTER, 2),
        (TITLED, AFTER | {"reduce": "sum"}, 12),
        ("1,9.5,,4\n2,2.5,3,4\n", MAX, 9.5),
        ("Job\n" + TITLED, MAX | {"after": "Job"}, 9),
        ("# t u\n1 1\n# restarted\n2 9\n# t u\n3 2\n# end\n", NAMED, 9),
        ("0,1\n0.1,0.002\n0.2,0.004\n", MAX | {"column": "1"}, 0.004),
        (",0,1\n0,0.1,0.002\n1,0.2,0.004\n", MAX, 0.2),
        ("0,1\n0.1,0.9\n", MAX | {"before": ""}, 1),
        ("0 1\n0.1 0.9\n", MAX, 1),
        ("t v(out)\n1 2\n", MAX | {"column": "v(out)", "unit": "V"}, 2),
    ],
)
def test_a_table_has_all_its_rows_and_no_others(content, table, expected):
    assert read(content, **table) == expected


@pytest.mark.parametrize(
    ("content", "table", "says"),
    [
        ("part t u\nA 0.1 1\nA 0.3", {"column": "u", "row": -1}, "line 3 has 2 cells"),
        ("part t u\nA 0.1 1\nA", {"column": "u", "row": -1}, "line 3 has 1 cells"),
        ("part u\nleft web 9\nflange 1\n", NAMED, "line 2 has 3 cells"),
        ("part u\nflange 1\nleft web 9\n", NAMED, "line 3 has 3 cells"),
        ("part,u\na,1\nb,\n", NAMED, "line 3: column 'u' is empty"),
        ("part,u\na,failed\nb,1\n", NAMED, "line 2: column 'u' holds 'failed'"),
        ("case u\n1 10\nwind 90\n", NAMED, "line 3 may be a row.*`before`"),
        ("part t u\na 1 2\nElapsed time 90\n", NAMED, "line 3 may be a row"),
        ("part,u\na,1\nb,2\nTotal,3\n", NAMED, 'before = "Total"'),
        ("n u\n1 1\n2 2\n# reactions\n# n force\n1 100\n", NAMED, "line 4 interrupts"),
        ("disp\nn u\n1 1\nforces\nn u\n1 100\n", NAMED, "line 4 interrupts"),
        ("disp\n1 1\n2 2\nWARNING: slow\n3 9\n", AFTER, "line 4 interrupts"),
        ("0,1\n0.1,0.002\n0.2,0.004\n", MAX, "pandas"),
        ("1,9.5,\n2,2.5,\n", MAX | {"before": "END"}, "no line below"),
        ("t,u [m]\n1,2\n", NAMED | {"unit": "mm"}, "is in m, but the study has it in mm"),
        ("1,9.5,x,4\n2,2.5,3,4\n", MAX, "line 1 may be a header"),
    ],
)
def test_a_table_whose_rows_are_in_doubt_is_refused(content, table, says):
    with pytest.raises(TableError, match=says):
        read(content, **table)


def from_log(log, **table):
    spec = ModelSpec(None, Path(), outputs={"y": {"pattern": r"s = ([\d. ]+)$"} | table})
    return Results(spec).read(SimpleNamespace(result=lambda name: saved(log)))["y"]


def test_row_and_reduce_apply_to_all_matches_of_a_pattern():
    log = "s = 10\ns = 90\ns = 20\n"
    assert [from_log(log), from_log(log, reduce="max"), from_log(log, row=0)] == [20, 90, 10]
    assert from_log("s = 1 9 2\n", reduce="max") == 9
    for unmatched in ("NaN", "-95"):
        with pytest.raises(SampleError, match=f"One value of y is {unmatched}"):
            from_log(log.replace("90", unmatched), reduce="max_abs")
    with pytest.raises(ModelUnavailable, match="the last match or all"):
        from_log("s = 1 9\ns = 2 3\n", reduce="max")
    assert from_log("s = 1 9\ns = 2 3\n", reduce="max", pattern=r"(?s:.*)s = (.*)") == 3


def test_a_number_in_a_deck_keeps_its_exponent_and_its_point():
    small = -1.5455741011405463e-06
    assert float(formatted(small, ">8", Place.DELIMITED)[:20]) == pytest.approx(small, rel=1e-12)
    assert formatted(410884.8, "8g", Place.COLUMNS) == " 410885."
    assert formatted(12.0, "4g", Place.COLUMNS) == "12.0"


def test_a_reduction_does_not_pass_over_a_diverged_value():
    assert np.isnan(read(CURVE + "5,-inf\n", column="u", reduce="max"))


@pytest.mark.parametrize("style", ["standard", "aprepro"])
def test_the_parameters_file_is_the_one_that_dakota_writes(style):
    """The fixtures were written by Dakota 6.24, for these variables and responses."""
    variables = {"E": 1.5, "load": -2.5e-7, "level": 3, "mat": "steel"}
    text = dakota.parameters_text(variables, ["tip", "mass"], 1, style == "aprepro")
    assert text == (DAKOTA / f"{style}.txt").read_text()


def test_dakotas_results_go_by_label_or_else_by_position():
    for text in ("1.0 2.0D0", "2 b\n1 a\n", "1 f1\n2 f2\n[ 3 4 ]"):
        assert dakota.read_results(text, ["a", "b"]) == {"a": 1, "b": 2}
    for text, says in (("FAIL", "reported a failure"), ("1 a", "1 values"), ("1 b 2", "labelled")):
        with pytest.raises(SampleError, match=says):
            dakota.read_results(text, ["a", "b"])


def test_calculix_rows_of_nodes_with_a_local_system_count():
    rows = " forces\n\n 1 1.000000E+00 -6.250000E+02 L\n 2 2.000000E+00 -1.250000E+03\n"
    assert read(rows, after="forces", column=2, reduce="sum") == -1875


@pytest.mark.parametrize(
    "first", ["1 10 5 T", "0.0 10 -", "    1-3.00000E+01 5.00000E+00"], ids=["mark", "gap", "fused"]
)
def test_a_first_row_that_is_not_all_numbers_is_never_passed_over(first):
    with pytest.raises(TableError, match="line 2 may be a header, or a row"):
        read(f"step 1 of 2\n{first}\n2 20 6\n3 30 7\n", column=1, reduce="max_abs")
    assert read("step 1 of 2\n2 20 6\n3 30 7\n", column=1, reduce="max_abs") == 30


@pytest.mark.parametrize(
    "content", ["Specimen no E fy\n1 210 355\n", "id E fy\n1 210 355\n2 350\n"]
)
def test_a_short_row_between_spaces_is_refused(content):
    with pytest.raises(TableError, match="use commas or tabs"):
        read_table(saved(content), ["E"])


@pytest.mark.parametrize(
    ("content", "column"), [("t,tip\ns,m\n0,1\n", "tip"), ("t,tip (m)\n0,1\n", "tip (m)")]
)
def test_a_unit_without_brackets_or_in_the_columns_name_is_compared(content, column):
    assert read(content, column=column, row=0, unit="m") == 1
    with pytest.raises(TableError, match="is in m, but the study has it in mm"):
        read(content, column=column, row=0, unit="mm")


def test_dakota_labels_are_matched_in_any_letter_case():
    assert dakota.read_results("2 Mass\n1 Tip\n", ["tip", "mass"]) == {"tip": 1, "mass": 2}


@pytest.mark.parametrize("last", ["N/A", ""])
def test_a_missing_last_value_is_not_replaced_by_an_earlier_one(last):
    printout = Printout(re.compile(r"drag = ([-\d.]+)"))
    assert printout.read(f"drag = 9.5\nerrors = {last}\n") == {"q": 9.5}
    with pytest.raises(SampleError, match="is an earlier one"):
        printout.read(f"drag = 9.5\ndrag = {last}\n")
