"""A cache of compiled kernels that is missing, full or damaged must not stop the work."""

import errno
import runpy

import numba
import pytest
from numba.core.caching import IndexDataCacheFile

from torchfgp._simd import compile as compilation
from torchfgp.errors import TorchfgpWarning

SOURCE = """
from torchfgp._simd.compile import compiled

@compiled
def double(x):
    return 2 * x
"""


@pytest.fixture
def fresh_kernel(tmp_path, monkeypatch):
    """Makes the same kernel anew, as a new process would, with its cache under `tmp_path`."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(compilation, "cache_failures", [])
    (tmp_path / "kernel.py").write_text(SOURCE)
    return lambda: runpy.run_path(str(tmp_path / "kernel.py"), run_name="__main__")["double"]


def test_a_full_disk_warns_once_and_leaves_no_index(fresh_kernel, tmp_path, monkeypatch):
    def no_room(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(IndexDataCacheFile, "_save_data", no_room)
    double = fresh_kernel()
    with pytest.warns(TorchfgpWarning, match="No space left on device.*NUMBA_CACHE_DIR") as caught:
        assert double(2) == 4
        assert double(0.25) == 0.5
    assert len(caught) == 1
    assert not list(tmp_path.rglob("*.nbi"))


def test_without_a_writable_folder_the_warning_waits_for_a_compilation(fresh_kernel, monkeypatch):
    def refuse(_):
        raise PermissionError(errno.EACCES, "Permission denied")

    monkeypatch.setattr("numba.core.caching._CacheLocator.ensure_cache_path", refuse)
    double = fresh_kernel()
    with pytest.warns(TorchfgpWarning, match="no cache folder is writable"):
        assert double(2) == 4


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_cache_is_replaced(fresh_kernel, tmp_path, suffix):
    fresh_kernel()(2)
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(file.read_bytes()[:40])
    for hits in (0, 1):
        double = fresh_kernel()
        assert double(2) == 4
        assert len(double.stats.cache_hits) == hits
