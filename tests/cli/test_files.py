import io
import json
import os
import re
import sys
from pathlib import Path

import numpy as np
import pytest

from jaxrates.cli import app

FORMATS = Path(__file__).parent / "formats"
NUMBER = re.compile(r"(?<=[ ,])-?\d+(?:\.\d+)?(?:e-?\d+)?(?=[,}\n])")
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX names and permissions")


@pytest.fixture(autouse=True)
def _rates(_in_a_new_folder, write, textbook):
    """The market of the files in `formats`."""
    yields = textbook("vasicek", "par", r0=0.02, speed=0.3, level=0.05, sigma=0.03)
    yields[1] = np.nan
    write([yields, np.full(6, np.nan)])


@pytest.fixture
def no_fitting(monkeypatch):
    monkeypatch.setattr(app, "fit_day", lambda *_: pytest.fail("The slow work started."))


@pytest.mark.parametrize("name", ["version-1.csv", "version-1.json"])
def test_the_stored_formats_are_unchanged(run, name):
    assert run("fit", "rates.csv", "--all", "--output", name).code == 0
    today, stored = Path(name).read_text(), (FORMATS / name).read_text()
    assert NUMBER.sub("#", today) == NUMBER.sub("#", stored)
    numbers = [[*map(float, NUMBER.findall(text))] for text in (today, stored)]
    assert numbers[0] == pytest.approx(numbers[1], abs=1e-5)


def test_csv_holds_every_digit(run):
    for name in ("fit.CSV", "fit.json"):
        run("fit", "rates.csv", "--output", name)
    speed = json.loads(Path("fit.json").read_text())["days"][0]["parameters"]["speed"]
    assert f",{speed!r}," in Path("fit.CSV").read_text()


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("missing.csv", None, "No such file"),
        (".", None, "Cannot read ."),
        ("empty.csv", b"", "empty.csv: the file is empty"),
        ("image.csv", b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "binary"),
        ("long " * 40, None, "long " * 40),
        ("[red]\x1b[2J\n.csv", None, r"[red]\x1b[2J\n.csv"),
    ],
)
def test_a_file_that_cannot_be_read(refusal, name, content, cause):
    if content is not None:
        Path(name).write_bytes(content)
    assert cause in refusal(name)


@pytest.mark.usefixtures("no_fitting")
@pytest.mark.parametrize(
    ("options", "code", "cause"),
    [
        ("--output fit.txt", 2, ".csv or .json"),
        ("--plot fit", 2, ".png, .svg or .pdf"),
        ("--output nowhere/fit.csv", 1, "no folder"),
        ("--plot nowhere/fit.png", 1, "no folder"),
        ("--output folder.csv", 1, "it is a folder"),
        ("--output folder.csv/../rates.csv", 2, "would overwrite the input file"),
        ("--output link.csv", 2, "would overwrite the input file"),
        ("--output fit.csv --plot fit.csv", 2, "would overwrite --output"),
    ],
)
def test_a_bad_destination_is_refused_before_the_fit(refusal, options, code, cause):
    Path("folder.csv").mkdir()
    os.link("rates.csv", "link.csv")
    assert cause in refusal("rates.csv", *options.split(), code=code)


@pytest.mark.usefixtures("no_fitting")
def test_a_plot_without_matplotlib_is_refused_before_the_fit(refusal, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    assert "pip install matplotlib" in refusal("rates.csv", "--plot", "fit.png")


@pytest.mark.parametrize(
    ("failure", "code"), [(OSError(28, "No space left on device"), 1), (KeyboardInterrupt(), 130)]
)
def test_a_failed_write_leaves_the_earlier_file(run, monkeypatch, failure, code):
    def fail(_):
        raise failure

    Path("fit.csv").write_text("earlier")
    monkeypatch.setattr(os, "fsync", fail)
    assert run("fit", "rates.csv", "--output", "fit.csv").code == code
    assert Path("fit.csv").read_text() == "earlier"
    assert sorted(os.listdir()) == ["fit.csv", "rates.csv"]


@posix_only
def test_permissions_are_the_usual_ones_or_those_of_the_earlier_file(run):
    Path("private.csv").touch(0o600)
    Path("link.csv").symlink_to("private.csv")
    for name in ("new.csv", "link.csv"):
        run("fit", "rates.csv", "--output", name)
    assert os.stat("new.csv").st_mode == os.stat("rates.csv").st_mode
    assert os.stat("private.csv").st_mode & 0o777 == 0o600
    assert Path("private.csv").read_text() == Path("new.csv").read_text()


@posix_only
def test_a_file_name_stays_text(run):
    name = "[bold]:smile: $\\frac$ \x1b[2J.csv"
    os.rename("rates.csv", name)
    result = run("fit", name, "--plot", "fit.svg")
    shown = name.replace("\x1b", r"\x1b")
    assert (result.code, result.err) == (0, "")
    assert shown in result.out
    assert shown in Path("fit.svg").read_text()


def test_an_ascii_terminal(run, monkeypatch):
    os.rename("rates.csv", "国債.csv")
    streams = {name: io.TextIOWrapper(io.BytesIO(), "ascii") for name in ("stdout", "stderr")}
    with monkeypatch.context() as patch:
        for name, stream in streams.items():
            patch.setattr(sys, name, stream)
        assert run("fit", "国債.csv", "--all", "--plot", "fit.png").code == 0
    assert rb"\u56fd\u50b5.csv" in streams["stdout"].detach().getvalue()
    assert b"warning" not in streams["stderr"].detach().getvalue()
    assert Path("fit.png").read_bytes().startswith(b"\x89PNG")
