"""Study files as people really write them."""

import contextlib
import re
from pathlib import Path

import pytest
import tomli_w
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from support import ROOT

from mlqmc_cli import InputError
from mlqmc_cli.core import limits
from mlqmc_cli.study.keys import all_keys
from mlqmc_cli.study.loading import load_study
from mlqmc_cli.study.schema import SolverTable
from mlqmc_cli.study.text import parse_toml
from mlqmc_cli.study.writing import json_schema, to_toml

pytestmark = pytest.mark.usefixtures("folder")
in_one_folder = settings(suppress_health_check=[HealthCheck.function_scoped_fixture])

CLEAN = """name = "Zürich"
[model]
entry = "my models/flow.py:f"
[sampler]
kind = "lattice"
[levels]
warmup = 1000000
[tolerance]
absolute = 0.001
confidence = 0.95
[resources]
walltime = 5400
"""


def loaded(content, *overrides):
    Path("s.toml").write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_study("s.toml", overrides).study


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings_and_line_ends(encoding, newline):
    assert loaded(CLEAN.replace("\n", newline).encode(encoding)) == loaded(CLEAN)


@pytest.mark.parametrize(
    ("clean", "written"),
    [
        ("[sampler]", "[ Sampler ]"),
        ("kind", '" KIND "'),
        ('"lattice"', '" Lattice "'),
        ("1000000", "1e6"),
        ("1000000", '"1e6"'),
        ("0.001", '" 1E-3"'),
        ("0.95", "95"),
        ("0.95", '"95%"'),
        ("0.95", '"95 %"'),
        ('"my models/flow.py:f"', r"'my models\flow.py:f'"),
        ('"my models/flow.py:f"', r'"my models\\flow.py:f"'),
        ("5400", '"90 min"'),
        ("5400", "01:30:00"),
        ("5400", '"0-01:30:00"'),
    ],
)
def test_other_spellings_mean_the_same(clean, written):
    assert loaded(CLEAN.replace(clean, written)) == loaded(CLEAN)


@pytest.mark.parametrize(
    ("clean", "written", "says"),
    [
        ("0.001", "0,001", "line 9: not valid TOML.*decimal point"),
        ("0.001", '"1,000"', "line 9: tolerance.absolute: .*ambiguous"),
        ("0.001", "-1", "line 9: .*greater than 0"),
        ("0.001", "nan", "line 9: .*finite"),
        ("0.95", "95%", "line 10: .*in quotes"),
        ("0.95", "5", "line 10: .*not a confidence"),
        ("1000000", "2.5", "line 7: .*whole number"),
        ('"lattice"', "lattice", "line 5: .*Put text in quotes"),
        ('"lattice"', "\u201clattice\u201d", "line 5: .*curly"),
        ('"lattice"', '"latice"', "line 5: sampler.kind: .*Did you mean 'lattice'"),
        ("models/flow", r"models\flow", "line 3: .*backslash"),
        ("models/flow", r"models\model", "line 3: .*forward slashes"),
        ("absolute", "absolut", "s.toml, line 9: tolerance.absolut: .*Did you mean 'absolute'"),
        ("warmup", "seed", "line 7: .*top of the file"),
        ("warmup", "rmse", "Did you mean tolerance.rmse"),
        ("absolute", "rmse", "line 10: tolerance.confidence: does not go with rmse"),
        ("[levels]", "KIND = 'iid'\n[levels]", "twice"),
        ("[levels]", "interlacing = 2\n[levels]", "line 6: .*not lattice"),
        ("walltime = 5400", "workers_per_level = [2]", 'applies to strategy = "full"'),
        ("5400", "1\n[resources.pools]\nname = 'a'", "double brackets"),
        (
            "5400",
            "1\n[[resources.pools]]\nname='a'\nworkers=1\n[[resources.pools]]\nname='b'\nworkers=0",
            r"line 18: resources.pools\[1\].workers",
        ),
    ],
)
def test_what_is_wrong_or_ambiguous_gets_its_line_and_cause(clean, written, says):
    with pytest.raises(InputError, match=says):
        loaded(CLEAN.replace(clean, written))


@pytest.mark.parametrize(
    "extra",
    [
        "#" * limits.STUDY_BYTES,
        "[model.parameters]\na = " + "[" * 17 + "]" * 17,
        "[model.parameters]\na = " + "[" * 5000 + "]" * 5000,
        "workers = 5000",
    ],
    ids=["size", "nesting", "deep nesting", "workers"],
)
def test_limits_are_enforced_at_once(extra):
    with pytest.raises(InputError, match="limit of"):
        loaded(CLEAN + extra)


@pytest.mark.parametrize("part", ["a.", '"a" . ', "'#'\t.", '"\\"".'])
@pytest.mark.parametrize(
    "form",
    ["{}b = 1", "[{}b]", "[[{}b]]", 'a = ["""\n\'""""", {{ {}b = 1 }}]', "a = {{ {}b = 1 }}"],
)
def test_deep_dotted_keys_are_refused_before_they_are_parsed(form, part, monkeypatch):
    monkeypatch.delattr("tomllib.loads")
    with pytest.raises(InputError, match="nest deeper than the limit of 16"):
        loaded(CLEAN + form.format(part * 50_000))


@pytest.mark.parametrize("form", ["model.parameters.{}b=1", "model.parameters={{ {}b = 1 }}"])
def test_deep_dotted_keys_are_refused_in_a_setting(form):
    with pytest.raises(InputError, match="nest deeper than the limit of 16"):
        loaded(CLEAN, form.format("a." * 50_000))


@in_one_folder
@given(st.lists(st.sampled_from([*"\"'\\#\n =", '"""', "'''", "a." * 20]), max_size=8).map("".join))
def test_dots_in_text_and_comments_are_not_keys(text):
    document = {text: [text, 1.5], "deepest": text}
    written = tomli_w.dumps(document, multiline_strings=True) + f"# {text!r}"
    assert parse_toml(written, "study") == document


@pytest.mark.parametrize("setting", ["levels.max=41", "model.dimension=1e9", "seed=1e19"])
def test_numbers_beyond_their_limits_are_refused(setting):
    with pytest.raises(InputError, match=r"with --set: .*(limit of|whole number)"):
        loaded(CLEAN, setting)


def test_set_overrides_adds_and_replaces():
    study = loaded(CLEAN, "Sampler.kind=iid", "model.parameters.Re=1e3", "tolerance={rmse=2}")
    assert (study.sampler.kind, study.model.parameters) == ("iid", {"Re": 1000})
    assert (study.tolerance.rmse, study.tolerance.absolute) == (2, None)


@pytest.mark.parametrize(
    ("content", "says"), [(b"\x89HDF\r\n", "run file"), (b"PK\3\4\0\x81", "not a text file")]
)
def test_another_kind_of_file_is_named(content, says):
    with pytest.raises(InputError, match=says):
        loaded(content)


positive = st.floats(1e-300, 1e300)
studies = st.fixed_dictionaries(
    {
        "seed": st.integers(0, 2**63 - 1),
        "model": st.fixed_dictionaries(
            {"entry": st.just("darcy")}, optional={"cost": st.lists(positive, min_size=1)}
        ),
        "sampler": st.fixed_dictionaries({"kind": st.sampled_from(["iid", "sobol", "halton"])}),
        "levels": st.fixed_dictionaries({}, optional={"max": st.integers(0, limits.LEVEL)}),
        "tolerance": st.fixed_dictionaries({"rmse": positive}),
        "output": st.fixed_dictionaries({}, optional={"checkpoint_seconds": positive}),
    }
)


@in_one_folder
@given(studies, st.randoms(), st.sampled_from(["utf-8-sig", "utf-16", "cp1252"]))
def test_a_study_means_the_same_however_it_is_spelt(study, random, encoding):
    def respelt(value, key=None):
        if isinstance(value, dict):
            return {sloppy(name): respelt(item, name) for name, item in value.items()}
        if isinstance(value, list):
            return list(map(respelt, value))
        if isinstance(value, str):
            return sloppy(value) if key == "kind" else value
        return random.choice([value, f" {value!r}"])

    def sloppy(word):
        return random.choice([str.upper, str.title, str])(word) + " " * random.randrange(2)

    clean = load_study(study).study
    assert loaded(tomli_w.dumps(respelt(study)).encode(encoding)) == clean
    assert loaded(to_toml(clean.as_written())) == clean


scalars = st.one_of(
    st.booleans(), st.integers(), st.floats(), st.text(max_size=8), st.dates(), st.times()
)
flat = scalars | st.lists(scalars, max_size=3)
tables = st.dictionaries(st.text(max_size=4), flat, max_size=2)
values = flat | tables | st.lists(tables, max_size=2)


@settings(max_examples=400)
@given(st.sampled_from(sorted(all_keys())), values)
def test_any_value_of_any_key_is_taken_or_explained(key, value):
    study = {"model": {"entry": "darcy"}, "tolerance": {"rmse": 1}}
    *path, name = key.split(".")
    table = study
    for part in path:
        pool = {"name": "a", "workers": 1}
        table = table.setdefault(part, [pool])[0] if part == "pools" else table.setdefault(part, {})
    table[name] = value
    with contextlib.suppress(InputError):
        accepted = load_study(study).study
        assert to_toml(load_study(accepted.as_written()).study.as_written())


@settings(in_one_folder, max_examples=300)
@given(st.integers(0, len(CLEAN)), st.integers(0, 4), st.binary(max_size=4))
def test_any_damage_to_a_file_is_taken_or_explained(position, removed, inserted):
    content = CLEAN.encode()
    try:
        loaded(content[:position] + inserted + content[position + removed :])
    except InputError as error:
        assert str(error).startswith("s.toml")


def test_the_manual_lists_every_key_and_limit():
    manual = (ROOT / "docs/study.md").read_text()
    listed, table = set(), ""
    for line in manual.splitlines():
        if line.startswith("#"):
            heading = re.match(r"#+ `\[+([\w.]+)\]+`", line)
            table = f"{heading[1]}." if heading else "" if "Top level" in line else None
        elif table is not None and (row := re.match(r"\| `(\w+)` \|", line)):
            listed.add(table + row[1])
    # A fidelity shares these with [model], where they are listed.
    shared = {f"model.fidelities.{key}" for key in all_keys(SolverTable)}
    assert listed == set(all_keys()) - shared
    for name in filter(str.isupper, vars(limits)):
        assert f"| {getattr(limits, name):,} " in manual, name


def test_the_json_schema_describes_every_key():
    schema = json_schema()
    for table in schema["$defs"].values():
        assert table["additionalProperties"] is False
        assert all(key["description"] for key in table["properties"].values())
