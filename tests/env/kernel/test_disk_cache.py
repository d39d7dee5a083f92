import errno

import numba
import pytest
from numba.core.caching import IndexDataCacheFile

from vmshare_env.kernel import jit
from vmshare_env.kernel.jit import IS_OFF

pytestmark = pytest.mark.skipif(IS_OFF, reason="nothing is compiled")


def double(x):
    return 2 * x


@pytest.fixture
def new_kernel(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))

    def build():
        kernel = numba.njit(double)
        jit.cache_on_disk(kernel)
        return kernel

    return build


def test_a_full_disk_stops_nothing(new_kernel, monkeypatch):
    def fail(*arguments):
        raise OSError(errno.ENOSPC, "No space left")

    monkeypatch.setattr(IndexDataCacheFile, "_open_for_write", fail)
    assert [new_kernel()(2), new_kernel()(3)] == [4, 6]


@pytest.mark.parametrize("ending", ["nbi", "nbc"])
def test_a_damaged_entry_is_written_anew(new_kernel, tmp_path, ending):
    new_kernel()(1)
    next(tmp_path.rglob(f"*.{ending}")).write_bytes(b"")
    assert new_kernel()(2) == 4
    kernel = new_kernel()
    assert kernel(3) == 6
    assert kernel.stats.cache_hits
