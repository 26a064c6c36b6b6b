"""The search draws every public model and contract, and each part of it runs."""

import dataclasses
import inspect

import numpy as np
import pytest

import jaxrates as jxr
from jaxrates.dated.trade import AbstractDated
from jaxrates.instruments.base import AbstractInstrument
from jaxrates.models.base import AbstractModel
from tests.hunt.__main__ import dice_for, report, search
from tests.hunt.contracts import CONTRACTS
from tests.hunt.models import MODELS
from tests.hunt.peers import PEERS, draw_consols


def public(*bases):
    """The exported classes that derive from these, and that a user can make."""
    classes = (getattr(jxr, name) for name in jxr.__all__ if not name.startswith("Abstract"))
    return {each for each in classes if inspect.isclass(each) and issubclass(each, bases)}


def classes_in(item):
    if isinstance(item, list | tuple):
        return set().union(*map(classes_in, item))
    if isinstance(item, AbstractInstrument | AbstractDated):
        fields = [getattr(item, field.name) for field in dataclasses.fields(item)]
        return {type(item)} | classes_in(fields)
    return set()


def test_every_public_model_is_drawn():
    drawn = {type(draw(dice_for(name, 2, 0))) for name, draw in MODELS.items()}
    assert public(AbstractModel) == drawn


def test_every_public_contract_is_drawn():
    cases = [draw(dice_for(name, 2, 0), np.full(2, 0.04)) for name, draw in CONTRACTS.items()]
    assert (
        public(AbstractInstrument, AbstractDated) - classes_in([cases, draw_consols(2, 0)]) == set()
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["floating", "bonds", "consols"])
def test_a_short_search_agrees_with_the_peer(name):
    assert sum(report(*each) for each in PEERS[name](8, 0)) == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "kind", "checks"),
    [
        ("HullWhite", "amortiser", ["gradients", "books"]),
        ("HullWhite", "path_payoff", ["parity"]),
        ("Diffusion", "european", ["bounds"]),
    ],
)
def test_a_short_search_finds_nothing(model, kind, checks):
    failures = [report(*each) for each in search(model, kind, 4, 0, checks)]
    assert failures
    assert not any(failures)
