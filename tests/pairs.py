"""Which engine prices what under each model. `python -m tests.pairs` writes the docs' tables."""

import functools
from pathlib import Path

import jax

import jaxrates as jxr
from jaxrates.engines.choice import choose
from jaxrates.models.dynamics import Dynamics
from tests.catalogue import INSTRUMENTS, SOURCES, tagged

PAGE = Path(__file__).parents[1] / "docs" / "engines.md"
ENGINES = {
    "ClosedForm": jxr.ClosedForm(),
    "Quadrature": jxr.Quadrature(),
    "FiniteDifference": jxr.FiniteDifference(),
    "TrinomialTree": jxr.TrinomialTree(steps=400),
    "BinomialTree": jxr.BinomialTree(steps=800),
    "MonteCarlo": jxr.MonteCarlo(jax.random.key(0), 2**13),
}
CONTRACTS = {  # the catalogue's example of each kind of contract, and the docs' words for the kind
    "Bond": "bonds, floaters and swaps",
    "Consol": "consols",
    "Cap": "caps, floors and options on zero bonds",
    "YieldSpreadOption": "options on a yield spread",
    "Swaption": "European swaptions and options on coupon bonds",
    "Bermudan": "Bermudans, Americans and callable bonds",
    "EuropeanPayoff": "a `EuropeanPayoff`",
    "PathPayoff": "a `PathPayoff`",
}
LINEAR = ("Bond", "Consol")
COLUMNS = {  # of the table of defaults. A column's contracts have one default under every model.
    "Bonds, swaps, consols": LINEAR,
    "Caps, options on zeros and spreads": ("Cap", "YieldSpreadOption"),
    "European swaptions": ("Swaption",),
    "Early exercise": ("Bermudan",),
}
METHODS = {
    "ClosedForm": "closed form",
    "Quadrature": "quadrature",
    "FiniteDifference": "finite differences",
}
MODELS = {type(model).__name__: model for model in reversed(tagged(SOURCES, "model").values())}
EVERY_MODEL = MODELS | tagged(SOURCES, "several")


@functools.cache
def _schedule(contract):
    return INSTRUMENTS[contract].value.schedule(None)


def contracts(model, engine):
    """The kinds of contract that this engine can price under this model."""
    dynamics = Dynamics.resolved(model)
    return [each for each in CONTRACTS if engine.supports(dynamics, _schedule(each))]


def _default_method(dynamics, contract):
    """How `price` values this kind of contract when no engine is named."""
    if contract in LINEAR and dynamics.fitted_curve is not None:
        return "the curve"
    try:
        return METHODS[type(choose(dynamics, _schedule(contract), None, "price it")).__name__]
    except TypeError:
        return "Monte Carlo"


def _defaults():
    """A row for each group of models that have the same number of factors and the same defaults."""
    groups = {}
    for name in sorted(EVERY_MODEL, key=str.lower):
        dynamics, methods = Dynamics.resolved(EVERY_MODEL[name]), []
        for column in COLUMNS.values():
            (method,) = {_default_method(dynamics, contract) for contract in column}
            methods.append(method)
        groups.setdefault((dynamics.factors, *methods), []).append(f"`{name}`")

    def most_exact_first(group):
        factors, *methods = group
        ranking = ["the curve", *METHODS.values(), "Monte Carlo"]
        return factors, [ranking.index(method) for method in reversed(methods)]

    rows = [[", ".join(groups[group]), *group] for group in sorted(groups, key=most_exact_first)]
    return [["Models", "Factors", *COLUMNS], *rows]


def _abilities():
    """A row for each kind of contract, with a tick for each engine that can price it."""
    able = [
        {each for model in EVERY_MODEL.values() for each in contracts(model, engine)}
        for engine in ENGINES.values()
    ]
    rows = [
        [words, *("✓" if contract in its else "" for its in able)]
        for contract, words in CONTRACTS.items()
    ]
    return [["Contract", *(f"`{name}`" for name in ENGINES)], *rows]


def _markdown(rows):
    header, *body = rows
    lines = [header, ["---"] * len(header), *body]
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


def with_tables(page):
    """The page, with each table written afresh between its two markers."""
    for name, rows in {"defaults": _defaults(), "abilities": _abilities()}.items():
        before, rest = page.split(f"<!-- {name} -->\n")
        _, after = rest.split("<!-- end -->", 1)
        page = f"{before}<!-- {name} -->\n\n{_markdown(rows)}\n<!-- end -->{after}"
    return page


if __name__ == "__main__":
    PAGE.write_text(with_tables(PAGE.read_text("utf-8")), "utf-8")
