"""Every example in the README, the docs and examples/ runs, and prints what its page shows."""

import re
import runpy
import shlex
from pathlib import Path

import numpy as np
import pytest

import jaxrates
from docs.site import outputs
from jaxrates.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md"))]
ON_THE_SAMPLE = [ROOT / "docs" / name for name in ("market-risk.md", "market-exposure.md")]
SLOW_PAGES = ["exposure.md", "lower-bound.md", "term-premia.md"]
SLOW_PAGES += [f"tutorials/{page.name}" for page in outputs.TUTORIALS]
EXAMPLES = sorted(ROOT.glob("examples/*.py"))
TRAINING = ["bermudan_surrogate.py", "neural_drift.py"]
LONG = [*TRAINING, "bermudan_hedge.py", "estimate_from_history.py"]  # CI runs them apart
LONG += ["spread_option.py", "treasury_factors.py", "swaption_risk.py", "callable_bond.py"]
LONG += ["path_payoffs.py", "deep_hedging.py", "posterior.py"]


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE
    )


def name_of(page):
    return page.relative_to(ROOT).as_posix().removeprefix("docs/")


def prose(page):
    return re.sub(r"(?ms)^ *```.*?^ *```|^\$\$.*?\$\$", "", page.read_text("utf-8"))


def anchors(page):
    """Those of its headings, as GitHub and the site spell them, and those that it sets itself."""
    headings = re.findall(r"(?m)^#+ +(.*)", prose(page))
    titles = (re.sub(r"\]\(.*?\)", "", heading).strip().lower() for heading in headings)
    spelt = {re.sub(r"[^\w\- ]", "", title).replace(" ", "-") for title in titles}
    return spelt | set(re.findall(r'(?m)(?:<a (?:id|name)="|^::: )([^"\s]+)', prose(page)))


def broken_links(page):
    text = re.sub(r"`[^`\n]*`|\$[^$\n]*\$", "", prose(page))
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)", text):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            yield f"{page.name}: {link}"


def test_every_link_leads_to_a_file_and_a_heading():
    assert [link for page in PAGES for link in broken_links(page)] == []


def test_a_link_to_a_missing_file_or_heading_is_found(tmp_path):
    page = tmp_path / "page.md"
    links = "[a](#the-models-law) [b](page.md#law) [c](other.md) [d](#a-comment) $E[x](t)$"
    page.write_text(f"## The `model`'s law\n\n```python\n# a comment\n```\n\n{links}\n")
    expected = ["page.md: page.md#law", "page.md: other.md", "page.md: #a-comment"]
    assert list(broken_links(page)) == expected


def test_every_public_name_is_on_exactly_one_page_of_the_reference():
    text = "".join(page.read_text("utf-8") for page in ROOT.glob("docs/reference/*.md"))
    assert sorted(re.findall(r"(?m)^::: jaxrates\.(.*)", text)) == sorted(jaxrates.__all__)


@pytest.fixture(autouse=True)
def _folder_with_a_download(tmp_path, monkeypatch):
    """A year of made-up yields, laid out as the Treasury's are."""
    days = np.arange("2023-01-03", "2023-12-30", dtype="datetime64[D]")
    days = days[np.is_busday(days)]
    years = np.array([1 / 12, 0.25, 0.5, 1, 2, 3, 5, 7, 10, 20, 30])
    moves = np.random.default_rng(0).normal(0, 0.05, (len(days), 1)).cumsum(axis=0)
    yields = 4 + (1.5 + moves) * -np.expm1(-0.2 * years) / (0.2 * years)
    lines = ["Date,1 Mo,3 Mo,6 Mo,1 Yr,2 Yr,3 Yr,5 Yr,7 Yr,10 Yr,20 Yr,30 Yr"]
    for day, row in zip(days[::-1].tolist(), yields, strict=True):
        lines.append(",".join([f"{day:%m/%d/%Y}", *(f"{each:.2f}" for each in row)]))
    (tmp_path / "daily-treasury-rates.csv").write_text("\n".join(lines))
    monkeypatch.chdir(tmp_path)


def run_commands(page, names, monkeypatch):
    for command in re.findall(rf"^jaxrates (?:{names})\b.*", "".join(blocks(page, "sh")), re.M):
        monkeypatch.setattr("sys.argv", shlex.split(command, comments=True))
        with pytest.raises(SystemExit) as ending:
            main()
        assert not ending.value.code, command


@pytest.mark.slow
def test_the_commands_for_a_book_run(monkeypatch):
    for page in PAGES:
        if re.search("jaxrates (risk|exposure)", "".join(blocks(page, "sh"))):
            run_commands(page, "sample|risk|exposure|fit.*--save", monkeypatch)
            for name in ("sample-book.csv", "book.csv", "quotes.csv", "netting.csv"):
                Path(name).unlink(missing_ok=True)


@pytest.mark.slow
@pytest.mark.parametrize("page", ON_THE_SAMPLE, ids=name_of)
def test_the_commands_for_a_book_run_in_python_too(page, monkeypatch):
    run_commands(page, "sample", monkeypatch)
    test_a_page_runs_and_its_links_lead_somewhere(page, monkeypatch)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=pytest.mark.slow if name_of(page) in SLOW_PAGES else ())
        for page in PAGES
        if page not in ON_THE_SAMPLE
    ],
    ids=name_of,
)
def test_a_page_runs_and_its_links_lead_somewhere(page, monkeypatch):
    if page in outputs.PAGES:
        for cell, printed, _ in outputs.run(page):
            assert outputs.agree(cell["output"] or "", printed), f"Run `make tutorials`:\n{printed}"
    else:
        names = {}
        for block in blocks(page, "python"):
            exec(compile(block, str(page), "exec"), names)
    # CI runs the demo from the installed wheel, and the make and pip commands on its way there.
    run_commands(page, "fit(?!.*--save)|estimate", monkeypatch)
    assert not list(broken_links(page))


def test_a_pages_output_and_plots_are_written_into_it(tmp_path):
    first = "```python\nimport matplotlib.pyplot as plt\nx = 2\n```\n"
    second = "```python\nprint(x + 1)\nplt.plot([0, x])\nplt.show()\n```\n"
    stale, rest = "\n```text\nstale\n```\n", "\n![A line](line.png)\n\nProse.\n"
    page = tmp_path / "page.md"
    page.write_text(f"{first}{stale}\n{second}{rest}")
    outputs.rewrite(page)
    assert page.read_text() == f"{first}\n{second}\n```text\n3\n```\n{rest}"
    assert (tmp_path / "line.png").read_bytes().startswith(b"\x89PNG")

    page.write_text(f"{first}\n{second}")
    with pytest.raises(ValueError, match="shows 1 plots, but 0 images"):
        outputs.rewrite(page)


@pytest.mark.parametrize(
    ("printed", "is_the_same"),
    [
        ("vega -0.24 of 1,000,400", True),
        ("vega  -0.25 of 999,900", True),
        ("vega -0.27 of 1,000,000", False),
        ("vega 0.25 of 1,000,000", False),
        ("vega -0.25 of 1,002,000", False),
        ("vega nan of 1,000,000", False),
        ("delta -0.25 of 1,000,000", False),
        ("", False),
    ],
)
def test_shown_output_may_differ_only_by_rounding(printed, is_the_same):
    assert outputs.agree("vega -0.25 of 1,000,000", printed) is is_the_same


@pytest.fixture
def run_example(monkeypatch, capsys):
    def run(name, *arguments):
        script = str(ROOT / "examples" / name)
        monkeypatch.setattr("sys.argv", [script, *map(str, arguments)])
        runpy.run_path(script)
        printed = capsys.readouterr().out
        assert re.search(r"\d\.\d", printed)
        assert "nan" not in printed
        return printed

    return run


@pytest.mark.parametrize(
    "name",
    [pytest.param(e.name, marks=[pytest.mark.slow] * (e.name in LONG)) for e in EXAMPLES],
)
def test_an_example_prints_real_numbers(name, run_example):
    run_example(name)


@pytest.mark.slow
@pytest.mark.parametrize("name", TRAINING)
def test_an_example_trains_on_a_real_file(name, run_example, market_data):
    run_example(name, market_data / "ust_par_yields_1990_2023.csv")


@pytest.mark.slow
def test_the_examples_posterior_covers_the_true_parameters(run_example):
    printed = run_example("posterior.py")
    assert "of which 0 diverged" in printed
    rows = np.array([line[20:].split() for line in printed.splitlines()[2:]], float)
    true, low, _, high, effective = rows.T
    assert ((low < true) & (true < high) & (effective > 100)).tolist() == [True] * 5


@pytest.mark.slow
def test_the_example_of_estimation_gives_hulls_figures(run_example, market_data):
    printed = run_example("estimate_from_history.py", market_data / "fred_DGS3MO_new_style.csv")
    assert "market price of risk -0.175" in printed
    assert re.search(r"10 +1\.55% +1\.52%", printed)
