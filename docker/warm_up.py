"""Run each compiled path once, so that numba's cache holds it and the first real command starts at once."""

import sys
import tempfile

import torchfgp as fgp
from torchfgp.cli import main as command


def main() -> int:
    x, y = fgp.simulators.spill.ensemble(3000, seed=0)
    for emulator in (fgp.Emulator(neighbors=30), fgp.Emulator.scaled_vecchia(neighbors=30)):
        emulator.fit(x, y).predict(x[:100])
        emulator.predict(x[:2].clone().requires_grad_()).mean.sum().backward()
    fgp.LocalSVDEmulator().fit(x, y).predict(x[:2])
    with tempfile.TemporaryDirectory() as folder:
        return command(["demo", "--out", folder, "--quiet"])


if __name__ == "__main__":
    sys.exit(main())
