"""The memory guard under a process's own limits, and devices that lack float64."""

import math
import sys

import psutil
import pytest
import torch
from torch.overrides import TorchFunctionMode

from torchfgp._checks import as_tensor, require_device, require_memory
from torchfgp._memory import cgroup_room
from torchfgp.errors import InputError, TooLargeError

GB = 10**9


def write(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(f"{text}\n")
    return cgroup_room(root / "self", root).free


def test_the_tightest_cgroup_above_the_process_counts(tmp_path):
    step = {"self": "0::/job/step", "job/step/memory.max": "max", "job/step/memory.current": 100}
    assert write(tmp_path, step) == math.inf
    job = {"job/memory.max": 1000, "job/memory.current": 900, "job/memory.stat": "anon 600\ninactive_file 300"}
    assert write(tmp_path, job) == 400


def test_a_version_1_container_sees_its_group_as_the_root(tmp_path):
    files = {"memory/memory.limit_in_bytes": 1000, "memory/memory.usage_in_bytes": 250}
    assert write(tmp_path, files | {"self": "5:cpu,cpuacct:/other\n4:memory:/docker/abc"}) == 750
    assert cgroup_room(tmp_path / "absent", tmp_path).free == math.inf


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce the limit")
def test_the_address_space_limit_counts(monkeypatch):
    limits = {psutil.RLIMIT_AS: psutil.Process().memory_info().vms + GB // 2}
    monkeypatch.setattr(psutil.Process, "rlimit", lambda _, kind: (limits.get(kind, psutil.RLIM_INFINITY), -1))
    require_memory(0.2 * GB / 8, "this", "do less")
    with pytest.raises(TooLargeError, match=r"needs 0.8 GB and 0.\d GB is free under .* address-space limit"):
        require_memory(0.8 * GB / 8, "this", "do less")


def test_live_cuda_tensors_are_not_free(monkeypatch):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda _: (GB, 16 * GB))
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda _: 15 * GB)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda _: 13 * GB)
    require_memory(2.9 * GB / 8, "this", "do less", "cuda")
    with pytest.raises(TooLargeError, match=r"3.0 GB is free on cuda"):
        require_memory(3.1 * GB / 8, "this", "do less", "cuda")


class WithoutFloat64(TorchFunctionMode):
    """Makes the "meta" device refuse float64, as Apple's GPUs do."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        if isinstance(result, torch.Tensor) and result.is_meta and result.dtype == torch.float64:
            raise TypeError("Cannot convert a Tensor to float64 dtype")
        return result


def test_a_device_without_float64_says_so():
    with WithoutFloat64():
        with pytest.raises(InputError, match=r"x cannot be held on meta, which lacks the float64.*\.cpu\(\)"):
            as_tensor(torch.ones(3, dtype=torch.float32, device="meta"), "x")
        with pytest.raises(InputError, match=r"meta, which lacks the float64.*device='cpu'"):
            require_device("meta")
