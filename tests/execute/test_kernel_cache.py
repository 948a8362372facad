"""Nodes that share numba's cache."""

import importlib.util
import sys
from pathlib import Path

import numba


def kernel_from(path):
    spec = importlib.util.spec_from_file_location(path.stem, path)
    sys.modules[spec.name] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module.half


def test_code_that_another_process_saved_under_the_same_name_is_not_run(folder, monkeypatch):
    """Argument types stand in for processors: both are parts of the cache's key."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(folder / "cache"))
    source = folder / "shared_kernels.py"
    source.write_text("from mlqmc_cli.jit import kernel\n@kernel()\ndef half(x): return x / 2\n")
    assert kernel_from(source)(3) == 1.5
    (index,) = Path("cache").rglob("*.nbi")
    aside = index.rename("aside")
    # The second process read the index before the first wrote it, and wrote its own earlier.
    assert kernel_from(source)(0.5) == 0.25
    aside.replace(index)
    assert len(list(Path("cache").rglob("*.nbc"))) == 1

    for hits in (0, 1):
        half = kernel_from(source)
        assert half(3) == 1.5 and half.signatures == [(numba.int64,)]
        assert sum(half.stats.cache_hits.values()) == hits


def test_numbas_own_cache_serves_if_its_private_classes_change(folder, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(folder / "cache"))
    monkeypatch.setitem(sys.modules, "mlqmc_cli.kernel_cache", None)
    source = folder / "plain_kernels.py"
    source.write_text("from mlqmc_cli.jit import kernel\n@kernel()\ndef half(x): return x / 2\n")
    for hits in (0, 1):
        half = kernel_from(source)
        assert half(3) == 1.5 and sum(half.stats.cache_hits.values()) == hits
