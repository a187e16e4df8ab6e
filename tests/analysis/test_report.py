"""The report is self-contained, leads with its verdicts, escapes users' text and repeats exactly."""

import base64
import dataclasses
from html.parser import HTMLParser

import pytest
from matplotlib import pyplot

import torchfgp as fgp
from torchfgp import analysis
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
    headings = [line for line in page.text if line[0] in "✓✗"]
    assert headings == ["✓ The emulator is good", "✗ Sampling did not converge"]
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
    assert "✗ Sampling did not converge" in Page(path).text and "Calibration" not in Page(path).text


def test_bad_requests_are_refused(scalar, tmp_path):
    with pytest.raises(InputError, match="needs an emulator"):
        analysis.report(tmp_path / "report.html")
    with pytest.raises(InputError, match="result of sobol"):
        analysis.report(tmp_path / "report.html", scalar, sobol=True)
    with pytest.raises(FileError, match="folder"):
        analysis.report(tmp_path, scalar)
    assert not list(tmp_path.iterdir())
