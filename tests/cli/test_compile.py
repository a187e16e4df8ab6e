"""`torchfgp compile` leaves nothing to be compiled later."""

import re
import subprocess
import sys
from pathlib import Path

import numba

import torchfgp
from torchfgp.cli import main
from torchfgp.neighbors import tree_search

# A fresh process, so that no other test has called the kernels.
CHECK = """
import pkgutil, sys
from torchfgp.cli import main
assert main(["compile", "--quiet"]) == 0
kernels = {name: pkgutil.resolve_name(name) for name in sys.argv[1:]}
code = [kernel.py_func for kernel in kernels.values() if kernel.signatures]
inner = {f"{caller.__module__}:{name}" for caller in code for name in caller.__code__.co_names}  # cached with it
print(*(name for name, kernel in kernels.items() if not kernel.signatures and name not in inner))
"""


def test_compile_reaches_every_entry_point():
    root = Path(torchfgp.__file__).parent
    kernels = [
        f"{'.'.join(file.relative_to(root.parent).with_suffix('').parts)}:{name}"
        for file in root.rglob("*.py")
        for name in re.findall(r"^@compiled\ndef (\w+)", file.read_text("utf-8"), re.MULTILINE)
    ]
    assert "torchfgp.neighbors.tree_search:search" in kernels
    done = subprocess.run([sys.executable, "-c", CHECK, *kernels], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.split() == [], f"call these from torchfgp/cli/_compile.py: {done.stdout}"


def test_compile_refuses_where_nothing_would_be_kept(monkeypatch, capsys):
    monkeypatch.setattr(tree_search, "search", numba.njit(tree_search.search.py_func))  # as on a read-only install
    assert main(["compile"]) != 0
    assert "NUMBA_CACHE_DIR" in capsys.readouterr().err
