"""The public names and signatures are those in public_api.txt. Run this file to print the present ones."""

import dataclasses
import inspect
import subprocess
import sys
from pathlib import Path

import torchfgp as fgp


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters if p.name not in ("self", "cls")]))


def describe(name, value):
    if inspect.isfunction(value) or inspect.ismethod(value):
        yield name + signature(value)
    elif inspect.isclass(value) and not issubclass(value, BaseException):
        yield name + signature(value)
        fields = [field.name for field in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
        for member in sorted({*dir(value), *fields} - set(dir(tuple))):
            if not member.startswith("_"):
                yield from describe(f"{name}.{member}", getattr(value, member, None))
    else:
        yield name


def public_api():
    for name in sorted(fgp.__all__):
        value = getattr(fgp, name)
        if not inspect.ismodule(value):
            yield from describe(name, value)
            continue
        for member in sorted(value.__all__):
            again = member in fgp.__all__ and getattr(fgp, member) is getattr(value, member)
            yield from describe(f"{name}.{member}", None if again else getattr(value, member))


def test_the_public_interface_is_as_recorded():
    assert list(public_api()) == Path(__file__).with_name("public_api.txt").read_text(encoding="utf-8").splitlines()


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
