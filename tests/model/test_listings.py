"""Listings in the layouts that solvers write: pages, vectors, headings, text and empty cells."""

import itertools
from pathlib import Path

import pytest

from mlqmc_cli.core.result_rows import ResultColumns
from mlqmc_cli.core.table_lines import Ambiguous
from mlqmc_cli.core.tabular import TableError, read_table
from mlqmc_cli.model.program.selection import ResultFile, select

pytestmark = pytest.mark.usefixtures("folder")


def saved(text):
    Path("file").write_text(text, encoding="utf-8")
    return Path("file")


def read(text, column, **keys):
    return select(ResultFile(saved(text)), {"column": column, **keys}, None).tolist()


BREAKS = {
    "numbered": "\n Bracket      Page {}\n\n",
    "form feed": "\f\n",
    "Fortran": "1    BRACKET       JANUARY   1, 2020     PAGE  {}\n \n0\n",
    "empty line": "\n",
}
KEYS = {
    "nodes": [str(n) for n in range(1, 13)],
    "times": [f"{n / 10}" for n in range(1, 13)],
    "labels": [f"rib_{letter}" for letter in "abcdefghijkl"],
    "unsorted": [str(n) for n in (7, 2, 9, 4, 11, 1, 12, 3, 8, 5, 10, 6)],
}


def listing(keys, page_break, repeats):
    """Two load steps. Each has three pages of displacements, and then another table."""
    text, pages = " Solver 2.1\n", itertools.count(1)
    header = "        NODE        TYPE          UX          UY\n"
    for step in (1, 2):
        title = f" Load step {step}\n DISPLACEMENTS\n\n"
        for row, key in enumerate(keys):
            if row % 5 == 0:
                text += page_break.format(next(pages))
                text += {"title": title + header, "header": header, "nothing": ""}[
                    repeats if row else "title"
                ]
            text += f"{key:>12}           G         0.5{100 * step + row:12.4E}\n"
        text += f"\n REACTIONS\n\n{header.replace('U', 'F')}"
        text += f"{keys[0]:>12}           G         9.5         9.5\n"
    return text + "\n *** USER INFORMATION MESSAGE 4110 (END)\n"


@pytest.mark.parametrize("repeats", ["title", "header", "nothing"])
@pytest.mark.parametrize("page_break", BREAKS)
def test_all_pages_of_the_last_table_are_read(page_break, repeats):
    for keys, column in itertools.product(KEYS.values(), ("UY", 3)):
        text = listing(keys, BREAKS[page_break], repeats)
        assert read(text, column, after="DISPLACEMENTS") == list(range(200, 212))


def test_the_study_settles_whether_blocks_are_pages():
    text = "Results\n1 1\n2 2\n\nResults\n3 9\n4 3\n"
    with pytest.raises(Ambiguous, match=r"below line 5 may go on from that below line 1.*join_p"):
        read(text, 1, after="Results")
    assert read(text, 1, after="Results", join_pages=True) == [1, 2, 9, 3]
    assert read(text, 1, after="Results", join_pages=False) == [9, 3]
    assert read(text, 1, after="Results", row=-1) == 3  # the same either way


def test_joining_pages_never_joins_load_steps():
    text = listing(KEYS["nodes"], BREAKS["numbered"], "title")
    assert read(text, "UY", after="DISPLACEMENTS", join_pages=True) == list(range(200, 212))


def test_a_table_does_not_end_unnoticed_at_a_page_break():
    text = "disp\nn u\n1 1\n2 2\nPAGE 2\nn u\n3 9\n"
    with pytest.raises(Ambiguous, match="goes on below the page break in line 5"):
        read(text, "u", after="disp", before="PAGE")
    assert read(text, "u", after="disp", before="PAGE", join_pages=False) == [1, 2]


NASTRAN = """\
1    WING                                 APRIL   5, 2018  NASTRAN  6/17/05   PAGE     5

0                                                                     SUBCASE 1
                        R E A L   E I G E N V A L U E S
   MODE    EXTRACTION      EIGENVALUE             CYCLES            GENERALIZED
    NO.       ORDER                                                    MASS
        1         1        2.800000E+02        2.500000E+00        1.000000E+00
        2         2        4.400000E+03        1.050000E+01        2.000000E+00
1    WING                                 APRIL   5, 2018  NASTRAN  6/17/05   PAGE     6

0                                                                     SUBCASE 1
                        D I S P L A C E M E N T   V E C T O R

      POINT ID.   TYPE          T1             T2             T3
0            1      G      0.0           -1.000000E-02   1.200000E-02
            20      S      5.000000E+00
            30      G      0.0            0.0            2.200000E-02
1    WING                                 APRIL   5, 2018  NASTRAN  6/17/05   PAGE     7

0                                                                     SUBCASE 1
 *** SYSTEM INFORMATION MESSAGE 6916 (DFMSYN)
"""
MODES, NODES = {"after": "E I G E N V A L"}, {"after": "D I S P L"}
PLACES = "# Probe 0 (0 0 0)\n# Probe 1 (1 0 0)\n"
VELOCITIES = " 0.1   (1 2 3)   (4 5 6)\n 0.2   (7 8 9)   (10 11 12)\n"
PROBES = f"{PLACES}#       Probe       0       1\n#        Time\n{VELOCITIES}"
FORCES = (
    "# Time  \t(total_x total_y total_z)\t(viscous_x viscous_y viscous_z)\n1\t(1 2 3)\t(4 5 6)\n"
)
EXTREMES = "# Time\tfield\tlocation(max)\tmax\n1\tp\t(0 1 0)\t5.0\n1\tmag(U)\t(1 1 0)\t2.0\n"
GAPS = "  node      ux       uy\n     1     1.5         \n     2     1.6      2.6\n     3              2.7\n"  # noqa: E501
MONTHS = "Date/Time,T [C](Hourly),Q [J](Monthly) \n 01/31  23:00:00,1.5\n 01/31  24:00:00,1.0,700\n"
FLUENT = '"drag-rfile"\n"Iteration" "drag etc.."\n("Iteration" "drag" "lift")\n1 5.0 6\n2 7.0 8\n'
SKIP = {"skip_empty": True}


@pytest.mark.parametrize(
    ("text", "column", "keys", "expected"),
    [
        (NASTRAN, "CYCLES", MODES, [2.5, 10.5]),
        (NASTRAN, "GENERALIZED MASS", MODES, [1, 2]),
        (NASTRAN, "T3", NODES | SKIP, [0.012, 0.022]),
        (NASTRAN, "T1", NODES | {"where": {"POINT ID.": 20}}, 5),
        (NASTRAN, "T1", {"after": "POINT ID."}, [0, 5, 0]),
        (PROBES, 5, {}, [5, 11]),
        (PROBES, "1[1]", {"against": "Time", "reduce": "mean"}, 8),
        (f"{PLACES}# Time  0  1\n{VELOCITIES}", "1[1]", {}, [5, 11]),
        (f"{PLACES}# Time  0  1\n0.1 3 4\n", "1", {}, [4]),
        (PROBES + PROBES.replace(" 0.", " 1."), -1, {}, [6, 12, 6, 12]),
        ("# Time forces(pressure viscous)\n1 \t((1 2 3) (4 5 6))\n", "forces[4]", {}, [5]),
        (FORCES, "viscous_y", {}, [5]),
        ("# Time \ttotal_x total_y\tviscous_x viscous_y\n1   2.5 3 4 5\n", "viscous_x", {}, [4]),
        (EXTREMES, "max", {"where": {"field": "p"}}, 5),
        ('t,U\n0,"(1, 2, 3)"\n1,"(4, 5, 6)"\n', "U[1]", {}, [2, 5]),
        (FLUENT, "lift", {}, [6, 8]),
        ('VARIABLES = "t","u"\nZONE T= "a"\n0.5 1.5\n1 2.5\n', "t", {}, [0.5, 1]),
        ("Node ID   Von Mises\n1         10.5\n2         20.5\n", "Von Mises", {}, [10.5, 20.5]),
        ("id Von Mises x\n1 10.5 3\n2 20.5 4\n", "Von Mises", {}, [10.5, 20.5]),
        ("Load case     Fx\ndead load    1.5\nlive         3.5\n", 1, {}, [1.5, 3.5]),
        ("1 steel 2.5\n2 alu 3.5\n", 2, {}, [2.5, 3.5]),
        (" Job   Page 1\n\n   web   1.5\n   rib   2.5\n  skin   3.5\n", 1, {}, [1.5, 2.5, 3.5]),
        ("      a     b\n0   1.5   2.5\n1   3.5   4.5\n", "a", {}, [1.5, 3.5]),
        (GAPS, "uy", SKIP, [2.6, 2.7]),
        (GAPS, 1, SKIP, [1.5, 1.6]),
        (MONTHS, "Q [J](Monthly)", SKIP | {"unit": "J"}, [700]),
        ("Date/Time\tT [C]\tQ\n 01/31  23:00\t1.5\t\n 01/31  24:00\t1.0\t700\n", "Q", SKIP, [700]),
        (MONTHS, 1, SKIP, [1.5, 1]),
        ("t,a,b\n0,1,\n1,2,5\n", -1, SKIP, [5]),
        ("t\ta\tb\n0\t\t5\n1\t2\t\n", 1, SKIP, [2]),
        ("t\ta\tb\n0\t\t5\n1\t\t6\n", 2, {}, [5, 6]),
        ("0\t\t5\n1\t\t6\n", 1, {}, [5, 6]),
        ("n u v\n1 0.10000E-002-0.20000E-002\n", "v", {}, [-0.002]),
    ],
)
def test_a_solvers_layout_is_read(text, column, keys, expected):
    assert read(text, column, **keys) == expected


LOG = "Iteration 1 residual 1.0e-3\nIteration 2 residual 1.0e-5\n\n"


@pytest.mark.parametrize(
    ("text", "column", "keys", "says"),
    [
        (NASTRAN, "T3", NODES, "line 16: column 'T3' is empty.*skip_empty"),
        (MONTHS, 2, {}, "skip_empty"),
        (MONTHS, "Q [J](Monthly)", SKIP | {"unit": "kWh"}, "is in J, but"),
        (PROBES + " 0.3   (7 8 9)   (10 11 1", 6, {}, "line 7 ends inside a vector"),
        (EXTREMES, 3, {"where": {"field": "p"}}, "one column or several"),
        ("     mass  max stress\n0     1.5         2.5\n", "mass", {}, "line 1 may have a word"),
        ('"a" "b"\n"1" 1.5 2.5\n', "a", {}, "give the column's position"),
        (f"{LOG}part u\nweb 1.5\nrib 2.5\n", 1, {}, "may begin in line 1, or in line 5"),
        (f"{LOG}1 G 1.5 2.5\n2 G 3.5 4.5\n", 3, {}, "may begin in line 1, or in line 4"),
        ("disp\nweb,1.5\n\nforces\n1,99\n", 1, {"after": "disp"}, "may begin in line 2"),
        ("disp\n1 S 1.5\n\nforces\n1 2 3 4\n", 3, {"after": "disp"}, "there is no column 3"),
        ("disp\nx u\n0 1\n1 2\nPage 2\ndisp\nx u\n0 3\n", "u", {"after": "disp"}, "join_pages"),
        ("disp\nx u\n1 1\n2 2\ndisp\nin mm\nx u\n3 3\n", "u", {"after": "disp"}, "join_pages"),
        ("t,u\n,1.5\n2,2.5\n", 1, {}, "line 2 may be a header, or a row"),
        ("part,u,note\nweb,,lost\nrib,2.5,ok\n", "u", {}, "line 2: column 'u' is empty"),
        ("part,u\nweb,about 1.5\nrib,2.5\n", "u", {}, "line 2: column 'u' holds 'about"),
        ("part,u\nweb,about 1.5\nrib,2.5\n", 1, {}, "may begin in line 2, or in line 3"),
        ("part,u\nweb,1.5\nrib,2.5 mm\n", "u", {}, "line 3: column 'u' holds '2.5 mm'"),
        ("u\n1\n2\nN/A\n", "u", {"row": -1}, "line 4: column 'u' holds 'N/A'"),
    ],
)
def test_a_layout_in_doubt_is_refused_with_cause_and_fix(text, column, keys, says):
    with pytest.raises(TableError, match=says):
        read(text, column, **keys)


def from_program(text):
    return read(text, "u")


def from_person(text):
    return read_table(saved(text), ["u"]).numbers("u")


@pytest.mark.parametrize("reader", [from_program, from_person])
@pytest.mark.parametrize(
    "error",
    ["#N/A", "#NV", "#WERT!", "#¡VALOR!", "#Н/Д", "#ДЕЛ/0!", "#HIÁNYZIK", "Err:502", "####"],  # noqa: RUF001
)
def test_a_spreadsheets_error_is_no_comment(reader, error):
    assert reader(f"id;u\n1;1\n{error};2\n3;3\n") == [1, 2, 3]
    for text in (f"u;v\n1;1\n{error};{error}\n", f"u;v\n1;1\n{error};2\n3;3\n"):
        with pytest.raises(TableError, match="line 3: column 'u' holds"):
            reader(text)


def test_a_told_error_in_any_language_marks_a_failure():
    table = read_table(saved("id;u\na;#¡VALOR!\nb;#N/A\nc;2\n"), ["id"])
    columns = ResultColumns(table, ["u"], ["id"])
    assert [columns.failure(row) for row in table.rows] == ["#¡VALOR!", "#N/A", None]


@pytest.mark.parametrize("reader", [from_program, from_person])
def test_a_row_that_only_resembles_a_comment_is_read_or_refused(reader):
    assert reader("specimen,u\n#1,1\n#2,2\n") == [1, 2]
    assert reader("specimen,u\nA,1\n#2,2\nC,3\n") == [1, 2, 3]
    assert reader("id,u\n1,1\n# 2,2\n3,3\n") == [1, 3]
    for text in ("id,u\n1,1\n#2,2\n3,3\n", "id,u\nA,1\n% strain,2\nC,3\n", "u\n1\n#NV\n3\n"):
        with pytest.raises(TableError, match="line 3"):
            reader(text)
