"""Results in netCDF and HDF5 files, and results whose names have a wildcard."""

import sys
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pytest
from scipy.io import netcdf_file

from mlqmc_cli.errors import ModelUnavailable
from mlqmc_cli.model.program.data_files import SelectionError
from mlqmc_cli.model.program.selection import ResultFile, select
from mlqmc_cli.model.program.wildcards import WildcardResults

pytestmark = pytest.mark.usefixtures("folder")
FORMATS = ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", "NETCDF4"]


def read(key="u", **table):
    return select(ResultFile(Path("out.nc")), {"key": key, **table}, None).tolist()


def write(form, values, kind="f8", **attributes):
    """Three records of time, and as many of u as are given."""
    with netCDF4.Dataset("out.nc", "w", format=form) as file:
        file.createDimension("time", None)
        file.createVariable("time", "f8", ["time"])[:] = [0, 1, 2]
        variable = file.createVariable("u", kind, ["time"])
        variable[: len(values)] = values
        variable.setncatts(attributes)


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize(
    ("values", "kind", "attributes", "second"),
    [
        ([1, 2], "f8", {}, 2),
        ([1, 2], "f4", {}, 2),
        ([1, 2], "i4", {}, 2),
        ([1, 2], "i2", {"scale_factor": 0.5, "add_offset": 100.0}, 101),
        ([1, 2, -9999], "f8", {"valid_range": [0.0, 10.0]}, 2),
        ([1, 2, 11], "f4", {"valid_max": 10.1}, 2),
        ([1, 2, 1e20], "f4", {"missing_value": 1e20}, 2),
    ],
)
def test_an_unwritten_or_invalid_value_is_nan(form, values, kind, attributes, second):
    write(form, values, kind, **attributes)
    assert read(row=1) == second
    assert np.isnan([read(row=-1), read(reduce="min")]).all()


@pytest.mark.parametrize("count", [1, 5000])
def test_a_classic_file_is_read_unless_it_is_cut_short(count):
    with netcdf_file("out.nc", "w") as file:
        file.history = "x" * 300
        file.createDimension("n", count)
        file.createVariable("u", "i", ["n"])[:] = 7
    assert read(reduce="sum") == 7 * count
    Path("out.nc").write_bytes(Path("out.nc").read_bytes()[:-2])
    with pytest.raises(SelectionError, match="cut short"):
        read(row=-1)


def test_a_variable_is_found_in_its_group_and_a_dimension_is_none():
    with netCDF4.Dataset("out.nc", "w") as file:
        file.createDimension("u", 3)
        file.createGroup("step").createVariable("tip", "f8")[...] = 2.5
    assert read("/step/tip") == 2.5
    for key, says in (("u", "there is no 'u'"), ("step", "is a group")):
        with pytest.raises(SelectionError, match=says):
            read(key)


@pytest.mark.parametrize("user_block", [0, 512, 4096])
def test_only_netcdf_needs_the_extra(user_block, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "netCDF4", None)
        with h5py.File("out.nc", "w", userblock_size=user_block) as file:
            file["u"] = np.array([1, -32767], np.int16)
        assert read() == [1, -32767]
        for form in ("NETCDF3_CLASSIC", "NETCDF4"):
            write(form, [1, 2, 3])
            with pytest.raises(ModelUnavailable, match=r"mlqmc\[netcdf\]"):
                read()


def touch(*names):
    for name in names:
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text("1")


@pytest.mark.parametrize(
    ("pattern", "names"),
    [
        ("line/*/U.xy", ["line/99/U.xy", "line/202/U.xy"]),
        ("*/U", ["5e-05/U", "0.25/U", "0.5/U"]),
        ("*/U", ["-180/U", "-20/U"]),
        ("step-*.csv", ["step-9.csv", "step-10.csv"]),
        ("run*/t_*.h5", ["run1/t_30.h5", "run2/t_4.h5", "run2/t_010.h5"]),
        ("*.f06", ["job.f06"]),
    ],
)
def test_a_wildcard_stands_for_the_last_file_by_number(pattern, names):
    results = WildcardResults(Path(), [pattern])
    touch(*names)
    assert results.last(pattern) == names[-1]


def test_a_wildcard_never_leads_to_an_old_or_earlier_file():
    touch("500/U", "0.orig/U")
    results = WildcardResults(Path(), ["*/U"])
    with pytest.raises(OSError, match="no file that matches"):
        results.last("*/U")
    touch("100/U")
    assert results.last("*/U") == "100/U"
    touch("200/p")
    with pytest.raises(OSError, match="the last folder, 200"):
        results.last("*/U")
    touch("final/U")
    with pytest.raises(ModelUnavailable, match="do not put in order"):
        results.last("*/U")
