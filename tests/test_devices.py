"""An accelerator's rules about devices, kept on a pretend one. It shows nothing about CUDA's own kernels."""

import json
import subprocess
import sys
from pathlib import Path


def test_fitting_prediction_calibration_design_and_files_keep_the_rules():
    program = Path(__file__).with_name("device_scenarios.py")
    done = subprocess.run([sys.executable, program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    faults = json.loads(done.stdout.splitlines()[-1])
    assert {"the_rules_are_enforced", "fit_and_update", "predict", "calibrate", "suggest"} <= faults.keys()
    report = [f"{scenario}: {fault}" for scenario, found in faults.items() for fault in found]
    assert not report, "\n".join(report)
