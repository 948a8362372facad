import os
import sys
import tempfile
from collections import Counter
from pathlib import Path

import pytest
from hypothesis import settings

from mlqmc_cli.core.environment import default_to_one_thread

default_to_one_thread()
os.environ["PATH"] += os.pathsep + str(Path(sys.executable).parent)
os.environ.setdefault("MLQMC_CACHE_DIR", tempfile.mkdtemp(prefix="mlqmc-tests-"))
os.environ.setdefault("MLQMC_SEED", "1")  # for every study that names none, in any process
# Open MPI 4 and 5 refuse more ranks than cores, and root, unless told otherwise.
os.environ.setdefault("OMPI_MCA_rmaps_base_oversubscribe", "1")
os.environ.setdefault("PRTE_MCA_rmaps_default_mapping_policy", ":oversubscribe")
if os.geteuid() == 0:
    os.environ.update(OMPI_ALLOW_RUN_AS_ROOT="1", OMPI_ALLOW_RUN_AS_ROOT_CONFIRM="1")

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("quick")


@pytest.hookimpl(tryfirst=True)  # before `-m` chooses
def pytest_collection_modifyitems(items):
    seen = Counter()
    for item in items:
        if thinned := item.get_closest_marker("thinned"):
            if seen[item.function] % thinned.args[0]:
                item.add_marker(pytest.mark.slow)
            seen[item.function] += 1


@pytest.fixture
def costly_samples(monkeypatch):
    """A run that continues evaluates only one stored sample again, so that they can be counted."""
    monkeypatch.setattr("mlqmc_cli.sampling.recheck._SINGLES_SECONDS", 0)
    monkeypatch.setattr("mlqmc_cli.sampling.recheck._SEARCH_SHARE", 0)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty working directory."""
    monkeypatch.chdir(tmp_path)
    return tmp_path
