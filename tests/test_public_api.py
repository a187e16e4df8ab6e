"""The public names and signatures are those in public_api.txt. Run this file to print the present ones."""

import dataclasses
import importlib
import inspect
import subprocess
import sys
from pathlib import Path

import torchfgp as fgp

HERE = Path(__file__).parent
IMPORTED_APART = ("acquisition.botorch",)


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters if p.name not in ("self", "cls")]))


def members(cls):
    """What the project's own classes give to `cls`: methods, fields and annotated attributes."""
    own = [base for base in cls.__mro__ if base.__module__.startswith("torchfgp")]
    names = {name for base in own for name in [*vars(base), *vars(base).get("__annotations__", ())]}
    names |= {field.name for field in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else set()
    learned = set(getattr(cls, "_learned", ()))
    return sorted(name for name in names - learned if not name.startswith("_"))


def describe(name, value):
    if inspect.isfunction(value) or inspect.ismethod(value):
        yield name + signature(value)
    elif inspect.isclass(value) and not issubclass(value, BaseException):
        yield name + signature(value)
        for member in members(value):
            yield from describe(f"{name}.{member}", getattr(value, member, None))
    else:
        yield name


def public_api():
    for name in sorted([*fgp.__all__, *IMPORTED_APART]):
        value = importlib.import_module(f"torchfgp.{name}") if name in IMPORTED_APART else getattr(fgp, name)
        if not inspect.ismodule(value):
            yield from describe(name, value)
            continue
        for member in sorted(value.__all__):
            again = member in fgp.__all__ and getattr(fgp, member) is getattr(value, member)
            yield from describe(f"{name}.{member}", None if again else getattr(value, member))


def test_the_public_interface_is_as_recorded():
    # In a process of its own, since importing BoTorch changes GPyTorch's settings.
    found = subprocess.run([sys.executable, __file__], check=True, capture_output=True, text=True).stdout
    assert found.splitlines() == (HERE / "public_api.txt").read_text(encoding="utf-8").splitlines()


def test_heavy_libraries_load_only_when_needed():
    program = """
import sys, torchfgp as fgp
assert "torch" not in sys.modules
x, y = fgp.simulators.cosine.ensemble(20)
fgp.suggest(fgp.Emulator(groups="shared").fit(x, y))
loaded = {"botorch", "gpytorch", "pyro", "faiss", "matplotlib", "pandas", "dask", "arviz"} & set(sys.modules)
assert not loaded, loaded
"""
    subprocess.run([sys.executable, "-c", program], check=True)


if __name__ == "__main__":
    sys.stdout.write("".join(f"{line}\n" for line in public_api()))
