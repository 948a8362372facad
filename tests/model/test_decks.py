"""What a program reads and writes is what was meant."""

import contextlib
import itertools
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from fixtures.runs import fixed, summary_of
from hypothesis import given
from hypothesis import strategies as st
from support import write_study

from mlqmc_cli import InputError, MlqmcError
from mlqmc_cli.errors import ModelUnavailable, SampleError
from mlqmc_cli.model.program.placeholders import fill
from mlqmc_cli.model.program.printout import Printout, decoded

pytestmark = pytest.mark.usefixtures("folder")


def run(script="cat deck", deck=None, arguments=(), finest=0, **model):
    if deck is not None:
        Path("deck.template").write_text(deck)
        model = {"template": "deck.template", **model}
    table = {"command": ["sh", "-c", script, "sh", *arguments], "dimension": 1, **model}
    points = fixed(*[2] * (finest + 1))
    return summary_of(
        write_study(seed=1, model=table, levels={"finest": finest}, **points), fresh=True
    )


def mean(summary, name="q"):
    return summary["outputs"][name]["estimate"]


@given(st.floats(allow_nan=False, allow_infinity=False, min_value=-1e308, max_value=1e308))
def test_a_number_in_a_deck_fits_twenty_columns_and_has_a_decimal_point(value):
    text = fill("{x[0]}", {"x": [value]}, in_deck=True)
    assert len(text) <= 20 and "." in text
    assert float(text) == (
        value if len(repr(value)) <= 20 else pytest.approx(value, rel=1e-12, abs=0)
    )


def fields():
    """Widths, texts and values, for real numbers in many formats that can hold them."""
    values = (0.0, 3.0, -200.0, 1e-5, -2e-7, 2e11, 1e16, 1e-120, 1234567.0, 0.015625)
    styles = ("", ".4", ".17", "g", ".4G", "n", "f", ".0f", "e", ".0e", ".3E")
    for flag, width, style, value in itertools.product("<>+0", (9, 10, 16, 24), styles, values):
        with contextlib.suppress(SampleError):
            text = fill(f"{{v:{flag}{width}{style}}}", {"v": value}, in_deck=True)
            yield width, text, float(format(value, style))


def test_a_real_number_fills_its_field_and_has_a_decimal_point():
    found = list(fields())
    assert len(found) > 1500
    for width, text, value in found:
        assert len(text) == width and "." in text
        assert float(text) == pytest.approx(value, rel=5e-4, abs=0)


@pytest.mark.skipif(not shutil.which("gfortran"), reason="gfortran is not installed")
def test_fortran_reads_each_field_as_it_was_meant():
    Path("read.f90").write_text(
        "real(8) :: a\ndo\nread(*, '(E24.3)', end=1) a\nprint *, a\nend do\n1 end\n"
    )
    subprocess.run(["gfortran", "-o", "read", "read.f90"], check=True)
    _, texts, values = zip(*fields(), strict=True)
    read = subprocess.check_output(["./read"], input="\n".join(texts) + "\n", text=True)
    assert list(map(float, read.split())) == pytest.approx(values, rel=5e-4, abs=0)


def test_a_whole_entry_of_a_list_of_real_numbers_has_a_decimal_point():
    deck = "{h:5}|{n:5}|{x[0]}"
    per_level = {"h": [1, 0.5], "n": [1, 2]}
    assert mean(run("grep -c '^  1.0|    1|' deck", deck, per_level=per_level)) == 1


@pytest.mark.skipif(not shutil.which("ccx"), reason="CalculiX is not installed")
def test_calculix_reads_a_small_number_whole():
    corners = [(0, 0), (1, 0), (1, 1), (0, 1)]
    nodes = [f"{4 * z + i + 1},{x},{y},{z}" for z in (0, 1) for i, (x, y) in enumerate(corners)]
    deck = (
        "*NODE,NSET=ALL;" + ";".join(nodes) + ";*ELEMENT,TYPE=C3D8,ELSET=E;1,1,2,3,4,5,6,7,8;"
        "*MATERIAL,NAME=M;*ELASTIC;1e9,0.3;*EXPANSION;{x[0]};*SOLID SECTION,ELSET=E,MATERIAL=M;"
        "*INITIAL CONDITIONS,TYPE=TEMPERATURE;ALL,0;*BOUNDARY;1,1,3;2,2,3;4,3,3;*STEP;*STATIC;"
        "*TEMPERATURE;ALL,100;*NODE PRINT,NSET=ALL;U;*END STEP;"
    )
    summary = run(
        "ccx bar",
        deck.replace(";", "\n"),
        input_file="bar.inp",
        output_file="bar.dat",
        output_pattern=r"^\s+2\s+(\S+)",
        inputs={"distribution": "normal", "loc": 8.6e-6, "scale": 1.7e-7},
    )
    assert mean(summary) == pytest.approx(8.6e-4, rel=0.01)


@pytest.mark.parametrize(
    ("deck", "value", "expected"),
    [
        ("{x[0]:8.3f}|", 10123.456, "10123.46|"),
        ("{x[0]:8.3f}|", 1234567.8, "1234568.|"),
        ("{x[0]:10.4e}|", -1.23456e-5, "-1.235e-05|"),
        ("{x[0]:08.3f}|", -1234.5678, "-1234.57|"),
        ("{x[0]:5g}|E={x[0]:9.4g}|{x[0]:g}", 2e11, "2.e11|E=2.000e+11|2.0e+11"),
        ("{x[0]:8.0f}|{x[0]:3g}|{x[0]:.0f}|{x[0]:g}", 3, "      3.|3.0|3|3"),
        ("{x[0]:1.3e}", 5.0, "5.000e+00"),
        ("load = {x[0]:5.2f}", 123456.789, "load = 123456.79"),
        ("{x[0]:d} {x[0]:4d}", 3.0, "3    3"),
        ("{x[0]: .2e}|{ x[0] }|{x[ 0 ]:.1f}", 0.5, " 5.00e-01|0.5|0.5"),
        (
            r"\{x} \{levels} \{x[0]} \{x[0]*2} \{ level } \{other}",
            1.0,
            r"{x} {levels} {x[0]} {x[0]*2} { level } \{other}",
        ),
        ("{{x[0]}} {x: 1} ${x[0]}", 0.5, "{0.5} {x: 1} ${x[0]}"),
    ],
)
def test_fields_keep_their_width_and_braces_their_meaning(deck, value, expected):
    assert fill(deck, {"x": [value], "level": 0}, in_deck=True) == expected


@pytest.mark.parametrize(
    ("deck", "value", "says"),
    [
        ("{x[0]:8.3f}", 1e9, "does not fit its width of 8"),
        ("{x[0]:2d}", 100.0, "does not fit"),
        ("{x[0]:d}", 0.5, "not a whole number"),
    ],
)
def test_a_value_that_cannot_be_written_fails_its_sample(deck, value, says):
    with pytest.raises(SampleError, match=says):
        fill(deck, {"x": [value]}, in_deck=True)


@pytest.mark.parametrize(
    ("deck", "model", "says"),
    [
        ("{x[0]} {x[0]*1000}", {}, "nothing between braces is calculated"),
        ("{x[0]} {x[-1]}", {}, "not a placeholder"),
        ("{x[0]} {X[0]}", {}, "not a placeholder"),
        ("{x[0]} {x(1)}", {}, "not a placeholder"),
        ("{x[0]} { level }", {}, "Leave the spaces out"),
        ("{x[0]} {levels}", {}, r"put a backslash before them: \\{levels}"),
        (
            "{x[0]:8.3f}",
            {"inputs": {"distribution": "norm", "loc": 1e-5, "scale": 1e-6}},
            "to 0 every time",
        ),
        ("{x[0]}", {"dimension": 2, "files": ["a"]}, r"material holds {x\[1\]}"),
        ("{x[0]}", {"files": ["a/material", "b/material"]}, "two are called material"),
        ("{x[0]}", {"files": ["."]}, "holds the run's own folder"),
    ],
)
def test_a_deck_that_would_lose_an_input_is_refused(deck, model, says):
    for name in "ab":
        Path(name).mkdir()
        Path(name, "material").write_text("{x[1]}")
    with pytest.raises(InputError, match=says):
        run(deck=deck, **model)


@pytest.mark.parametrize(
    ("deck", "options", "says"),
    [
        ("{x[0]}", {"dimension": 3}, "never sees x[1] and 1 more"),
        ("{x[0]} # {x}", {}, "has {x}, which becomes all the inputs"),
        ("{x[0]:8.3e}", {}, "may be wider than its 8 columns"),
        ("{x[0]:.0f}", {}, "so coarsely that its distribution changes"),
        ("{x[0]} {nu:.3f}", {"parameters": {"nu": 1e-5}}, "rounds 1e-05 to 0"),
        ("{x[0]}", {"finest": 1}, "all levels are the same"),
    ],
)
def test_a_doubtful_deck_is_warned_of(deck, options, says):
    assert says in " ".join(run(deck=deck, **options)["warnings"])


def test_several_templates_are_filled_in_their_places():
    Path("case/constant").mkdir(parents=True)
    Path("case/constant/material").write_text("{x[1]}\n")
    Path("case/main").write_text("constant/material")
    Path("load.tpl").write_text("{x[0]}\n")
    summary = run(
        'cat load "$(dirname "$1")/$(cat "$1")"',
        arguments=["case/main"],
        template=["load.tpl", "case/constant/material"],
        files=["case"],
        dimension=2,
    )
    assert mean(summary) == pytest.approx([0.5, 0.5], abs=0.1) and not summary["warnings"]


@pytest.mark.parametrize(
    "model",
    [
        {"files": ["case"], "output_file": "case/result"},
        {"files": ["case/result"], "output_file": "result"},
        {"input_file": "result", "output_file": "result"},
    ],
)
def test_a_file_that_the_program_did_not_write_is_not_its_result(model):
    Path("case").mkdir()
    Path("case/result").write_text("42")
    with pytest.raises(MlqmcError, match="The program left no"):
        run("true", **model)
    assert (
        mean(
            run(
                f"echo 7 >> {model['output_file']}; sed -i '$!d; s/^42//' {model['output_file']}",
                **model,
            )
        )
        == 7
    )


def test_a_scratch_file_left_beside_the_study_is_not_shared_by_the_samples():
    Path("scratch").write_text("42")
    with pytest.raises(MlqmcError, match="scratch changed while the run was going"):
        run('cat > "$1"; cat "$1"', arguments=["scratch"])


def test_exit_codes_and_words_decide_what_has_failed():
    assert mean(run("echo 3; exit 2", accept_exit_codes=[0, 2])) == 3
    with pytest.raises(MlqmcError, match="accept_exit_codes"):
        run("echo 3; exit 2")
    with pytest.raises(MlqmcError, match=r"failure_pattern\): step 9 diverged"):
        run("echo 3; echo step 9 diverged >&2", failure_pattern="FATAL|diverged")
    with pytest.raises(MlqmcError, match="FATAL: no memory"):
        run("echo 3; echo '** FATAL: no memory' >&2")
    assert mean(run("echo 3; echo 'FATAL ERRORS: 0' >&2")) == 3
    assert mean(run("echo 3; echo FATAL >&2", failure_pattern="")) == 3


def test_programs_get_decimal_points_in_any_locale(monkeypatch):
    monkeypatch.setenv("LC_ALL", "C.UTF-8")
    assert mean(run('test "$LC_ALL/$LC_NUMERIC/$LANG" = /C/C.UTF-8 && echo 1')) == 1


def read(text, pattern=None, mark=None):
    printout = Printout(pattern and re.compile(pattern, re.MULTILINE), mark)
    content = text if isinstance(text, bytes) else text.encode()
    return printout.read(decoded(content))["q"].tolist()


@pytest.mark.parametrize(
    ("text", "pattern", "mark", "expected"),
    [
        ("0,5; 1.234,5e-1", None, ",", [0.5, 123.45]),
        ("1,5", None, ".", [1, 5]),
        ("1,2,3 0.5,1", None, None, [1, 2, 3, 0.5, 1]),
        ("\u22121\u202f234.5 1'000 1.5f-3", None, None, [-1234.5, 1000, 1.5e-3]),
        ("0.5\r\n".encode("utf-16"), None, None, 0.5),
        ("drag \x1b[32m0.5\x1b[0m", r"drag.*?([\d.]+)", None, 0.5),
        ("drag 0.5, lift NaN\nsteps 12", r"drag ([\d.]+)", None, 0.5),
        ("drag NaN\ndrag 0.5\ntime Inf", r"drag ([\d.]+)", None, 0.5),
        ("drag 0.5 final\ndrag 9 guess", r"drag (\S+) final", None, 0.5),
        ("12345.678901.234", r"^.{8}(.{8})", None, 8901.234),
        ("drag 0.5.", r"drag (\d+\.\d+)", None, 0.5),
    ],
)
def test_numbers_are_read_as_languages_and_locales_print_them(text, pattern, mark, expected):
    assert read(text, pattern, mark) == expected


@pytest.mark.parametrize(
    "text", ["1.#INF", "-1.#IND00", "-nan(ind)", "NaNQ", "\u221e", "NA", "+Infinity"]
)
def test_no_spelling_of_a_diverged_value_is_a_number(text):
    assert not np.isfinite(read(text))
    with pytest.raises((SampleError, ModelUnavailable)):
        read(
            f"step 1 drag 9.0 lift 1.0\nstep 2 drag {text} lift {text}",
            r"drag ([-+0-9.eE]+) lift [\d.]+",
        )


@pytest.mark.parametrize(
    ("text", "pattern", "says"),
    [
        ("0,5", None, "decimal_mark"),
        ("1,234.5", None, "one number or several"),
        ("drag 0,53", r"drag ([-+0-9.eE]+)", "only a part of '0,53'"),
        ("drag 1.5D-03", r"drag ([-+0-9.eE]+)", "only a part of '1.5D-03'"),
        ("drag 1.5e-03", r"drag ([\d.]+)", "only a part of '1.5e-03'"),
        ("drag = -0.5", r"drag.*?([\d.]+)", "only a part of '-0.5'"),
        ("drag 12.5", r"drag.*([\d.]+)", "only a part of '12.5'"),
        ("drag 9.0\ndrag -0.5", r"drag ([\d.]+)", "last value of q is -0.5"),
        ("drag 9.0\ndrag ********", r"drag ([\d.]+)", r"last value of q is \*"),
    ],
)
def test_a_number_is_never_taken_in_part_or_from_an_earlier_step(text, pattern, says):
    with pytest.raises((SampleError, ModelUnavailable), match=says):
        read(text, pattern)


@pytest.mark.parametrize(
    ("text", "pattern", "mark", "says"),
    [
        ("drag = 1.5e-03 lift = 2", r"drag = ([-\d.]+).*lift", None, "only a part of '1.5e-03'"),
        ("drag = 12.5 N", r"drag = (\d+).* N", None, "only a part of '12.5'"),
        ("Lift [N] = 5.0\nLift [N] = -0.3", r"Lift \[N\] = ([\d.]+)", None, "is -0.3"),
        ("u(1) -> 5.0\nu(1) -> -0.3", r"u\(1\) -> ([\d.]+)", None, "is -0.3"),
        ("5.0\n-0.3", r"^([\d.]+)$", None, "is -0.3"),
        ("    1.50\n********", r"^\s*([\d.]+)$", None, r"is \*"),
        ("12.500", None, ",", "decimal point"),
    ],
)
def test_a_doubtful_reading_stops_whatever_surrounds_it(text, pattern, mark, says):
    with pytest.raises((SampleError, ModelUnavailable), match=says):
        read(text, pattern, mark)


def test_a_banner_is_no_overflow_and_a_cut_that_is_meant_is_kept():
    assert read("   1.500000E+00\n**********\n DONE", r"^\s*([-+.\dE]+)\s*$") == 1.5
    assert read("12,34", r"(?P<q>\d+),(?P<r>\d+)") == 12
    assert read("1.25000.5000", r"^(.{6}).{6}") == 1.25
    assert read("1.234.567", None, ",") == 1234567


@pytest.mark.parametrize(
    ("deck", "expected"),
    [
        ("{x[0]:.15e},", "2.12345678901235e+11,"),
        ("1,{x[0]:24.17E}", "1,    2.12345678901235E+11"),
        ("{x[0]:10.5e}{x[1]:10.4f}", "2.1235e+11    1.5000"),
        ("{x[0]:10.5e}", "2.1235e+11"),
        ("{x[0]:5.6e} 1", "2.123457e+11 1"),
    ],
)
def test_an_explicit_format_is_held_to_its_field(deck, expected):
    assert fill(deck, {"x": [2.123456789012346e11, 1.5]}, in_deck=True) == expected
    with pytest.raises(SampleError, match="does not fit"):
        fill("{x[0]:8.5e}{x[0]:8.5e}", {"x": [123456.0]}, in_deck=True)


@pytest.mark.parametrize("path", ["case/deck", "deck"])
def test_a_lone_template_replaces_the_old_deck_in_its_folder(path):
    Path("case").mkdir()
    Path("case/deck").write_text("42")
    Path("case/deck.template").write_text("{x[0]}")
    summary = run(f"cat {path}", template="case/deck.template", files=["case"])
    assert mean(summary) == pytest.approx(0.5, abs=0.1)
