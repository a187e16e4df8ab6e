"""Saved files that are damaged, foreign or too new."""

import json
import pickle

import numpy as np
import pytest
import safetensors.torch
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchfgp as fgp
from torchfgp import _storage
from torchfgp.errors import FileError, InputError

VALUE = {"weights": torch.tensor([[1.0, 2.0]], dtype=torch.float64, device="cpu"), "more": (np.arange(2), None, np.inf)}


@pytest.fixture
def saved(tmp_path):
    _storage.save(VALUE, tmp_path / "saved.fgp")
    return tmp_path / "saved.fgp"


def write_structure(path, structure, version="1"):
    arrays = {"0": VALUE["weights"]}
    metadata = {"torchfgp_format": version, "structure": structure, "sha256": _storage._checksum(structure, arrays)}
    safetensors.torch.save_file(arrays, path, metadata)


def test_round_trip(saved):
    assert repr(fgp.load(saved)) == repr(VALUE)


def test_equal_objects_give_equal_bytes(saved):
    first = saved.read_bytes()
    for _ in range(3):
        _storage.save(VALUE, saved)
        assert saved.read_bytes() == first


def test_every_truncation_is_refused(saved):
    data = saved.read_bytes()
    for size in range(0, len(data), 7):
        saved.write_bytes(data[:size])
        with pytest.raises(FileError, match=r"saved\.fgp"):
            fgp.load(saved)


def test_no_changed_byte_changes_the_result(saved):
    data = saved.read_bytes()
    for position in range(len(data)):
        saved.write_bytes(data[:position] + bytes([data[position] ^ 1]) + data[position + 1 :])
        try:
            assert repr(fgp.load(saved)) == repr(VALUE)
        except FileError as error:
            assert "saved.fgp" in str(error)


def test_foreign_and_newer_files(saved):
    saved.write_bytes(pickle.dumps([1.0]))
    with pytest.raises(FileError, match="not a torchfgp file"):
        fgp.load(saved)
    safetensors.torch.save_file({"a": VALUE["weights"]}, saved)
    with pytest.raises(FileError, match="did not write it"):
        fgp.load(saved)
    write_structure(saved, "null", version=str(_storage.FORMAT_VERSION + 1))
    with pytest.raises(FileError, match="upgrade torchfgp"):
        fgp.load(saved)
    with pytest.raises(FileError, match="not a file"):
        fgp.load(saved.parent)


def test_only_registered_classes_are_built(saved):
    write_structure(saved, json.dumps({"object": "pathlib.Path", "state": {}}))
    with pytest.raises(FileError, match=r"pathlib\.Path"):
        fgp.load(saved)


def test_a_bad_device_is_not_blamed_on_the_file(saved):
    with pytest.raises(InputError, match="device='cuda:99'"):
        fgp.load(saved, device="cuda:99")


KEYS = st.sampled_from(["object", "state", "tensor", "numpy", "float", "list", "tuple", "dict", "0", "gp.Unknown"])
NODES = st.recursive(KEYS | st.integers() | st.none(), lambda n: st.lists(n, max_size=2) | st.dictionaries(KEYS, n))


@settings(max_examples=60)
@given(NODES.map(json.dumps) | st.sampled_from(["[" * 10**5, '{"float": 1' + "0" * 400 + "}"]))
def test_any_structure_loads_or_gets_a_clear_error(saved, structure):
    write_structure(saved, structure)
    try:
        fgp.load(saved)
    except FileError as error:
        assert "saved.fgp" in str(error)
