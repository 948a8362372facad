from pathlib import Path

import pytest


@pytest.fixture(autouse=True)
def cache_folder(tmp_path, monkeypatch):
    """Constructed vectors go to a folder of the test's own."""
    monkeypatch.setenv("MLQMC_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def public_file():
    """Finds a file as another tool wrote it. These are not ours to ship, so may be absent."""

    def find(name):
        path = Path(__file__).parents[3] / "shared" / "point-files" / name
        if not path.exists():
            pytest.skip(f"{name} is not available")
        return str(path)

    return find
