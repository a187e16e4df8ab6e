"""A type checker catches a user's slips. Only this package is analysed, which keeps the check short."""

import re
import subprocess
import sys
from pathlib import Path

import torchfgp as fgp

PROGRAM = """
import torchfgp as fgp
from torchfgp import analysis

emulator = fgp.Emulator(kernel="matern52").fit([[0.0], [1.0]], [0.0, 1.0])
print(analysis.validate(emulator, [[0.5]], [0.5]).good, fgp.LocalSVDEmulator(selection="nearest").summary().rmse)
fgp.Emulator(neighbours=20)  # wrong
fgp.LocalSVDEmulator(selection="gready")  # wrong
fgp.SeparableEmulator(kernel="matern")  # wrong
fgp.BayesianEmulator(transform="sqrt")  # wrong
fgp.OnSiteEmulator(executor=4)  # wrong
emulator.perdict([[0.5]])  # wrong
analysis.cross_validate(emulator, fold=5)  # wrong
analysis.plot_sobel  # wrong
"""
SETTINGS = """
[mypy]
no_site_packages = True
ignore_missing_imports = True
follow_imports = silent
mypy_path = {root}
"""


def test_misspelt_options_fail_type_checking(tmp_path):
    (tmp_path / "study.py").write_text(PROGRAM)
    (tmp_path / "mypy.ini").write_text(SETTINGS.format(root=Path(fgp.__file__).parents[1]))
    report = subprocess.run([sys.executable, "-m", "mypy", "study.py"], cwd=tmp_path, capture_output=True, text=True)
    flagged = {int(line) for line in re.findall(r"^study\.py:(\d+): error", report.stdout, re.MULTILINE)}
    wrong = {number for number, line in enumerate(PROGRAM.splitlines(), 1) if line.endswith("# wrong")}
    assert flagged == wrong, report.stdout + report.stderr
