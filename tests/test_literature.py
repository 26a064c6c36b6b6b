"""Results in the textbooks that no other test states in their own form."""

import calendar
import re
from pathlib import Path

import numpy as np
import pytest

import jaxrates as jxr
from tests.public import RESULTS, members
from tests.support import assert_close

ROOT = Path(__file__).parents[1]


def bibliography():
    page = (ROOT / "docs" / "bibliography.md").read_text("utf-8")
    return [line for line in page.splitlines() if line.startswith("- ")]


def as_one_line(path):
    return " ".join(path.read_text("utf-8").split())


def test_the_bibliography_has_every_paper_whose_title_the_source_gives():
    source = " ".join(map(as_one_line, ROOT.glob("jaxrates/**/*.py")))
    titles = set(re.findall(r'[A-Z]\. (?:van |in \'t )?[A-Z]\w+, "([^"]+)"', source))
    assert len(titles) > 50
    listed = " ".join(bibliography())
    assert {title for title in titles if title not in listed} == set()


def test_the_bibliography_has_every_author_and_year_that_the_manual_cites():
    """A citation reads "Name (1990)", "Name's (1990)" or "(Name 1990)"."""
    manual = " ".join(map(as_one_line, ROOT.glob("docs/**/*.md")))
    citation = r"([A-Z][a-zé]+)(?:'s)? \(?((?:19|20)\d\d[ab]?)[);]"
    cited = {each for each in re.findall(citation, manual) if each[0] not in calendar.month_name}
    assert len(cited) > 30
    heads = [entry.split(")")[0] for entry in bibliography()]
    missing = {each for each in cited if not any(all(p in head for p in each) for head in heads)}
    assert missing == set()


def test_the_map_of_the_literature_names_only_what_exists():
    page = (ROOT / "docs" / "literature.md").read_text("utf-8")
    cells = "".join(line.rsplit("|", 2)[1] for line in page.splitlines() if line.startswith("| "))
    known = {*jxr.__all__, "level", "sigma", *(name for kind in RESULTS for name in members(kind))}
    assert set(re.findall(r"`\.?(\w+)", cells)) - known == set()


def test_two_squared_gaussian_processes_add_up_to_a_square_root_process():
    speed, sigma, starts = 0.3, 0.1, np.array([0.12, -0.16])
    parts = jxr.short_rate_law(jxr.Vasicek(r0=starts, speed=speed / 2, level=0, sigma=sigma / 2), 3)
    level = sigma**2 / (2 * speed)
    law = jxr.short_rate_law(jxr.CIR(r0=starts @ starts, speed=speed, level=level, sigma=sigma), 3)
    mean, variance = np.asarray(parts.mean), np.asarray(parts.variance)
    assert_close(law.mean, np.sum(mean**2 + variance), rtol=1e-13)
    assert_close(law.variance, np.sum(4 * mean**2 * variance + 2 * variance**2), rtol=1e-13)


@pytest.mark.slow
def test_a_coupon_bonds_duration_is_the_mean_of_its_zeros():
    """Hull, section 31.2."""
    model = jxr.CIR(r0=0.04, speed=0.2, level=0.05, sigma=0.05)
    bond = jxr.Bond.fixed_rate(maturity=3, coupon=0.1)
    weights = bond.amounts * jxr.discount(model, bond.times)
    expected = weights @ jxr.affine_coefficients(model, bond.times)[1] / weights.sum()
    assert_close(jxr.greeks(model, bond, order=1).duration, expected, rtol=1e-13)


@pytest.mark.slow
@pytest.mark.parametrize("call", [True, False])
def test_an_option_on_a_coupon_bond_is_a_package_of_options_on_zeros(call):
    """Lyuu, section 25.5, with the strike that a short rate of 5% gives."""
    model = jxr.CIR(r0=0.04, speed=0.2, level=0.05, sigma=0.05)
    times, amounts = np.array([2.0, 3, 4]), np.array([0.05, 0.05, 1.05])
    strikes, expiry = jxr.discount(model, times, t=1, state=0.05), jxr.European(1)
    package = jxr.price(model, jxr.BondOption(jxr.ZeroBond(times), expiry, strikes, call=call))
    whole = jxr.BondOption(jxr.Bond(times, amounts), expiry, amounts @ strikes, call=call)
    assert_close(jxr.price(model, whole), amounts @ package, rtol=1e-11)


@pytest.mark.slow
def test_a_lognormal_tree_with_one_volatility_has_one_ratio_between_its_nodes():
    model = jxr.BlackDermanToy(curve=jxr.Curve.flat(0.05), sigma=0.2, compounding="annual")
    rates = np.asarray(jxr.lattice(model, 5, jxr.BinomialTree(steps=5)).short_rate)[:5]
    ratios = rates[:, 1:] / rates[:, :-1]
    assert_close(ratios[np.isfinite(ratios)], np.full(10, np.exp(2 * 0.2)), rtol=1e-12)
