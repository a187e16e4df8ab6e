"""What is refused before any work, and what a job does about other jobs and about signals."""

import inspect
import runpy
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import torchfgp as fgp
from torchfgp.acquisition.criteria.criterion import CRITERIA
from torchfgp.calibration.discrepancy import BASES
from torchfgp.calibration.posterior import OPTIMISERS
from torchfgp.cli import _fit, _settings
from torchfgp.cli._lock import locked
from torchfgp.cli._methods import METHODS
from torchfgp.sampling.driver import SAMPLERS

FIT = "fit --inputs x.csv --outputs y.csv --out new.fgp"
CALIBRATE = "calibrate model.fgp --observed shot.csv --out result"
TYPOS = [
    FIT.replace("y.csv", "z.csv"),
    FIT.replace("y.csv", "shot.csv"),
    f"{FIT} --options neighbours=5",
    f"{FIT} --options basis=pca",
    f"{FIT} --device gpu",
    f"{FIT} --read outputs.decimal=x",
    f"{FIT} --out x.csv/new.fgp",
    f"{FIT} --method bayesian --sd 0.1",
    CALIBRATE.replace("model", "modl"),
    f"{CALIBRATE} --priors rate=norml(0,1)",
    f"{CALIBRATE} --sampler nutz",
    f"{CALIBRATE} --checkpoint x.csv/chains",
    "predict model.fgp --inputs x.csv --out p.xlsx",
    "suggest model.fgp --criterion imse --out next.csv",
]


def test_typos_are_answered_without_torch(folder):
    code = (
        "import sys; from torchfgp.cli import main\n"
        "for line in sys.argv[1:]: assert main(line.split()) == 2 and 'torch' not in sys.modules, line"
    )
    done = subprocess.run([sys.executable, "-c", code, *TYPOS], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("name", METHODS)
def test_the_listed_options_are_the_emulators_own(name):
    method = METHODS[name]
    keywords = _fit.keywords_of(name)
    not_for_users = {*_fit.FROM_THE_JOB, *method.preset, "options", "estimator"}
    assert method.options == keywords.keys() - not_for_users, "bring torchfgp/cli/_methods.py up to date"
    assert set(method.switches) == {key for key, keyword in keywords.items() if isinstance(keyword.default, bool)}
    fit = getattr(fgp.emulators, method.maker.partition(".")[0]).fit
    assert method.takes_sd == ("sd" in inspect.signature(fit).parameters)


def test_the_listed_choices_are_the_librarys_own():
    assert set(_settings.SAMPLERS) == {*SAMPLERS, *OPTIMISERS}
    assert set(_settings.DISCREPANCIES) == {*BASES, "algorithm3"}
    assert set(_settings.CRITERIA) == set(CRITERIA)


def test_a_step_that_the_method_cannot_take_is_found_before_the_fit(run, monkeypatch):
    monkeypatch.setattr(fgp.LocalSVDEmulator, "fit", None)
    Path("s.toml").write_text('[fit]\ninputs = "x.csv"\noutputs = "y.csv"\nmethod = "local-svd"\n[suggest]\n')
    assert "LocalSVDEmulator lacks" in run("run s.toml", status=2).err
    assert not Path("out").exists()


@pytest.mark.parametrize(("line", "out"), [(CALIBRATE, "result"), (FIT, "new.fgp")])
def test_two_jobs_cannot_share_their_output(run, line, out):
    before = sorted(Path().iterdir())
    with locked(Path(out), is_file=line is FIT):
        for _ in range(2):  # a job that is turned away must leave the lock in force
            assert f"another torchfgp job is writing to {out}" in run(line, status=2).err
    assert sorted(Path().iterdir()) == before


def test_sigterm_saves_what_ctrl_c_would(run, monkeypatch):
    fitted = fgp.load("model.fgp")

    def fit_until_terminated(emulator, *_):
        vars(emulator).update(vars(fitted))
        signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr(fgp.Emulator, "fit", fit_until_terminated)
    assert "best emulator so far" in run(FIT, status=143).err
    assert fgp.load("new.fgp").summary().runs == 30 and not list(Path().glob(".*"))


@pytest.mark.parametrize("script", ["train.py", "calibrate.py"])
def test_the_scripts_find_a_bad_folder_before_the_work(script, tmp_path, monkeypatch, capsys):
    (tmp_path / "file").touch()
    monkeypatch.setattr(fgp.Emulator, "fit", None)
    monkeypatch.setattr(sys, "argv", [script, "--quick", "--out", str(tmp_path / "file" / "out")])
    with pytest.raises(SystemExit):
        runpy.run_path(str(Path(__file__).parents[2] / "scripts" / script))["main"]()
    assert "choose another --out" in capsys.readouterr().err
