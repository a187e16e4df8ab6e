"""The report is self-contained, leads with its verdicts, escapes users' text and repeats exactly."""

import base64
import dataclasses
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import torchfgp as fgp
from torchfgp import analysis
from torchfgp.analysis import sections
from torchfgp.emulators import as_emulator
from torchfgp.errors import FileError, InputError


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += [data.strip()] if data.strip() else []

    def values(self, attribute):
        return [attributes[attribute] for _, attributes in self.tags if attribute in attributes]


def test_a_whole_report(posterior, curves, names, tmp_path):
    text = "<script>{{ 1 + 1 }}</script>"
    extras = {
        "sobol": analysis.sobol(curves, samples=64),
        "learning_curve": analysis.learning_curve(curves, sizes=[12, 24]),
    }
    extras |= {"title": text, "notes": [text], "provenance": {text: text}, "pictures": tmp_path / "png"}
    path, *pictures = analysis.report(tmp_path / "out" / "report.html", posterior=posterior, **extras)
    page = Page(path)
    headings = [line for line in page.text if line[0] in "✓✗•"]
    assert headings[0] == "✓ The emulator is good" and headings[1].startswith("✗")
    assert [line[2:] for line in headings[1:]] == [f"{one.question} {one.headline}" for one in posterior.verdicts]
    assert {*posterior.assumptions().values(), *posterior.assumptions()} <= set(page.text)
    assert any(line.startswith("All 3 experiments are drawn") for line in page.text)
    assert page.text.index(headings[1]) < page.text.index("Calibration")
    assert page.text.count(text) == 5 and set(names) <= set(page.text)
    assert "script" not in {tag for tag, _ in page.tags}
    assert set(page.values("href")) <= {"data:,", *(f"#{anchor}" for anchor in page.values("id"))}
    embedded = [base64.b64decode(source.removeprefix("data:image/png;base64,")) for source in page.values("src")]
    assert embedded == [picture.read_bytes() for picture in pictures] and len(pictures) == 12
    assert not pyplot.get_fignums()


def test_a_loaded_emulator_gives_the_same_file(on_site, tmp_path):
    on_site.save(tmp_path / "model")
    [one], [other] = (
        analysis.report(tmp_path / name, e) for name, e in (("a", on_site), ("b", fgp.load(tmp_path / "model")))
    )
    assert one.read_bytes() == other.read_bytes()


def test_a_posterior_interrupted_before_any_draw(posterior, tmp_path):
    run = posterior.run
    run = dataclasses.replace(run, draws=run.draws[:, :0], log_density=run.log_density[:, :0], stopped="interrupted")
    [path] = analysis.report(
        tmp_path / "report.html", posterior=fgp.Posterior(posterior.problem, run, posterior._options)
    )
    assert any(line.startswith("✗ Did sampling") for line in Page(path).text) and "Calibration" not in Page(path).text


def test_levels_and_the_experiments_that_are_left_out(calibrated, tmp_path, monkeypatch):
    def response(load, gain, metal):
        return load * gain * np.arange(1.0, 4) + (metal == "tin")

    model = as_emulator(response, {"load": (0, 1), "gain": (1, 2), "metal": ["tin", "lead"]})
    loads = np.linspace(0.2, 1, 5)
    observed = fgp.Observations([response(load, 1.5, "tin") for load in loads], x=pd.DataFrame({"load": loads}), sd=0.1)
    posterior = calibrated(model, observed, sampler="metropolis", warmup=60, draws=40)
    monkeypatch.setattr(sections, "_MOST_CALIBRATION_PICTURES", 1)
    [path] = analysis.report(tmp_path / "report.html", posterior=posterior)
    text = Page(path).text
    assert text[text.index("metal = tin") + 1] == f"{posterior.levels['metal']['tin']:.1%}"
    assert any(line.startswith("3 of the 5 experiments are drawn, and 2 are not") for line in text)
    [ax] = analysis.plot_marginals(posterior, names="metal", truth={"metal": "tin"}, axes=Figure())
    bars = {tick.get_text(): bar.get_height() for tick, bar in zip(ax.get_xticklabels(), ax.containers[0], strict=True)}
    assert bars == pytest.approx(posterior.levels["metal"])


def test_the_self_test_draws_recovered_against_true_parameters(scalar):
    result = analysis.self_test(scalar, x=[[0.3], [0.6]], sd=0.01, parameters=[1])
    [ax] = analysis.plot_self_test(result, axes=Figure())
    dots = np.concatenate([line.get_xydata() for line in ax.lines[:2]])
    np.testing.assert_array_equal(np.sort(dots, 0), np.sort(np.c_[result.truth, result.estimate], 0))
    assert np.abs(dots[:, 0] - dots[:, 1]).mean() < 0.05
    assert sections.of_self_test(result).tables[0].rows[1][0] == "x1"


def test_bad_requests_are_refused(scalar, tmp_path):
    with pytest.raises(InputError, match="needs an emulator"):
        analysis.report(tmp_path / "report.html")
    with pytest.raises(InputError, match="result of sobol"):
        analysis.report(tmp_path / "report.html", scalar, sobol=True)
    with pytest.raises(FileError, match="folder"):
        analysis.report(tmp_path, scalar)
    assert not list(tmp_path.iterdir())
