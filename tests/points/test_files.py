import numpy as np
import pytest

from mlqmc_cli.errors import InputError
from mlqmc_cli.points import PointLimits, PointSpec, check_spec, limits, open_stream
from mlqmc_cli.points.files import format_rule, read_rule

LATTICE = "# lattice\n3 # dimensions\n64 # points\n1\n27\n15\n"
PLATTICE = "# plattice\n2\n2\n3\n11\n1\n6\n"
DNET = "# dnet\n2\n2\n3\n3\n4 2 1\n4 6 5\n"
SOBOLJK = "# soboljk\n2 1 0 1\n3 2 1 1 3\n4 3 1 1 3 1\n"


@pytest.fixture
def saved(tmp_path):
    def save(content, name=None):
        path = tmp_path / (name or f"{len(list(tmp_path.iterdir()))}.txt")
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return str(path)

    return save


def points(kind, file, count, **options):
    spec = PointSpec(kind, 0, randomize=False, file=file, **options)
    bounds = limits(spec)
    first = 0 if bounds.extensible else count
    return open_stream(spec, 0, bounds.dimension).uniform(first, first + count) - 2.0**-53


def test_each_format_gives_its_points(saved):
    lattice = points("lattice", saved(LATTICE), 64)
    assert (lattice[[1, 2, 32]] * 64).tolist() == [[32, 32, 32], [16, 48, 48], [1, 27, 15]]
    # 1 / (x^3 + x + 1) = 0.00101..., and (x^2 + x) / (x^3 + x + 1) = 0.11100...
    assert (points("ipl", saved(PLATTICE), 8)[[1, 2, 4]] * 8).tolist() == [[1, 7], [2, 6], [5, 4]]
    sobol = open_stream(PointSpec("sobol", 0, randomize=False), 0, 4).uniform(0, 512) - 2.0**-53
    assert np.array_equal(points("net", saved(DNET), 8), sobol[:8, :2])
    assert np.array_equal(points("net", saved(SOBOLJK), 512), sobol)
    assert (points("net", saved(DNET), 4, interlacing=2)[:, 0] * 16).tolist() == [0, 12, 7, 11]


def test_a_randomised_net_is_only_shifted(saved):
    shifted = open_stream(PointSpec("net", 1, file=saved(DNET)), 0, 2).uniform(0, 8)
    words = (shifted * 2**52).astype(np.uint64)
    assert words[0].all()
    assert np.array_equal((words ^ words[0]) / 2**52, points("net", saved(DNET), 8))


def test_limits_come_from_the_file_and_follow_its_changes(saved):
    assert limits(PointSpec("net", 0, file=saved(DNET))) == PointLimits(8, 2)
    assert limits(PointSpec("ipl", 0, file=saved(PLATTICE))) == PointLimits(8, 2, False, 8)
    spec = PointSpec("lattice", 0, file=saved(LATTICE, "z.txt"))
    assert limits(spec) == PointLimits(64, 3)
    saved(LATTICE.replace("64", "128"), "z.txt")
    assert limits(spec) == PointLimits(128, 3)


RESAVED = {
    "as it is": str.encode,
    "no keyword": lambda text: text.partition("\n")[2],
    "title": lambda text: "Règle d s a m_i\n".encode("cp1252") + text.partition("\n")[2].encode(),
    "windows": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "old mac": lambda text: text.replace("\n", "\r"),
    "utf-16": lambda text: text.encode("utf-16"),
    "unmarked utf-16": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "spreadsheet": lambda text: text.replace(" ", ";").replace("\n", ";;\n"),
    "tabs and gaps": lambda text: text.replace(" ", "\t").replace("\n", " \n\n"),
    "savetxt": lambda text: text.replace("\n27\n", "\n2.700000000000000000e+01\n"),
}


@pytest.mark.parametrize("text", [LATTICE, PLATTICE, DNET, SOBOLJK])
@pytest.mark.parametrize("resave", RESAVED.values(), ids=RESAVED.keys())
def test_a_file_reads_the_same_however_it_was_saved(saved, text, resave):
    standard = format_rule(read_rule(saved(resave(text))))
    assert [line.split(" #")[0] for line in standard.splitlines()] == [
        line.split(" #")[0] for line in text.splitlines()
    ]


@pytest.mark.parametrize(
    ("departure", "standard"),
    [
        ("2\n3\n11\n1\n6\n", PLATTICE),
        ("2\n3\n3\n4 2 1\n4 6 5\n", DNET),
        ("# dnet\n2\n2\n8\n3\n4 2 1\n4 6 5\n", DNET),
        ("1 1\n2 27\n3 15\n", LATTICE),
        (
            "1\n2 // Interlacing factor\n2 // Number of components\n3\n11\n1\n6\n",
            "# interlacing factor: 2\n" + PLATTICE,
        ),
    ],
)
def test_the_departures_of_real_tools(saved, departure, standard):
    assert vars(read_rule(saved(departure))) == vars(read_rule(saved(standard)))


def test_bare_pairs_take_their_size_from_kuos_file_name(saved):
    assert read_rule(saved("1 1\n2 27\n", "lattice-39102-1024-1048576.3600")).points == 2**20


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("# nothing\n", "no numbers"),
        (b"\x1f\x8b\x08\x00abcdefgh", "not a text file"),
        ("1\n27\n15\n9\n", "cannot tell which format"),
        ("# sobol\n3\n1\n1 3\n", "is a sobol file"),
        (LATTICE[:-3], "announces 3 coordinates and 2 follow.*cut short"),
        (LATTICE + "9\n", "lines too many"),
        (LATTICE.replace("27", "2,700"), "line 5.*thousands"),
        (LATTICE.replace("27", "27.000"), "line 5.*not a whole number"),
        (LATTICE.replace("27", "-27"), "line 5.*not a whole number"),
        (LATTICE.replace("27", "3.25738E+09"), "lost its last digits"),
        (LATTICE.replace("27", "128"), "line 5.*0 modulo 64"),
        ("1 1\n3 15\n", "expected coordinate 2"),
        ("3\n3\n11\n1\n6\n", "cut short"),
        (PLATTICE.replace("11", "19"), "modulus of degree m"),
        (PLATTICE.replace("6", "9"), "between 1 and 2\\^3 - 1"),
        ("# plattice\n3\n2\n3\n34\n1\n6\n", "base is 3"),
        (DNET.replace("2", "3", 1), "base is 3"),
        (DNET[:-3], "line 7.*2 values where 3"),
        (DNET.replace("6", "8"), "below 2\\^3"),
        ("# dnet\n2\n2\n", "cut short"),
        (SOBOLJK[:-3], "line 4.*cut short"),
        (SOBOLJK.replace("1 1 3\n", "1 1 2\n"), "line 3.*odd"),
    ],
)
def test_a_bad_file_gets_its_cause_named(saved, content, message):
    with pytest.raises(InputError, match=message):
        read_rule(saved(content))


@pytest.mark.parametrize(
    ("kind", "interlacing", "content", "message"),
    [
        ("lattice", 1, PLATTICE, "use the kind ipl or net"),
        ("net", 1, LATTICE, "use the kind lattice"),
        ("lattice", 1, LATTICE.replace("64", "61"), "powers of two"),
        ("ipl", 3, PLATTICE, "too few"),
        ("net", 1, "# interlacing factor: 2\n" + PLATTICE, "set the interlacing to 2"),
    ],
)
def test_a_file_must_fit_the_kind(saved, kind, interlacing, content, message):
    with pytest.raises(InputError, match=message):
        check_spec(PointSpec(kind, 0, interlacing=interlacing, file=saved(content)))


def test_latnet_builders_two_forms_give_identical_points(public_file):
    files = [public_file(f"latnetbuilder.{form}.txt") for form in ("plattice", "plattice-as-dnet")]
    for randomize in (False, True):
        specs = [PointSpec("net", 3, randomize=randomize, file=file) for file in files]
        assert [limits(spec) for spec in specs] == [PointLimits(1024, 10, False, 1024)] * 2
        assert np.array_equal(*(open_stream(spec, 0, 10).uniform(1024, 2048) for spec in specs))


@pytest.mark.parametrize(
    ("name", "kind", "expected", "index", "point"),
    [
        ("kuo.lattice-33002-1024-1048576.9125.txt", "lattice", (2**20, 9125), 2**19, 182667),
        ("latnetbuilder.lattice.txt", "lattice", (2**16, 100), 2**15, 19463),
        ("mps.nx_s5_alpha2_m32.txt", "net", (2**32, 5), 2, 568064078),
    ],
)
def test_public_files(public_file, name, kind, expected, index, point):
    spec = PointSpec(kind, 0, randomize=False, file=public_file(name))
    assert limits(spec) == PointLimits(*expected)
    assert int(open_stream(spec, 0, 2).uniform(index, index + 1)[0, 1] * expected[0]) == point
