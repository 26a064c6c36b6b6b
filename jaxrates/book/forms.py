"""A book's small groups, lowered and joined by their form, so that each form compiles once.

Bonds, swaps and floaters then share one program, as do caps and floors, and Bermudan swaptions and
callable bonds. A large group repays a program of its own, in which it is lowered a tile at a time.
"""

from collections.abc import Hashable
from typing import NamedTuple

import jax
import numpy as np

from jaxrates.book.book import Book, groups_of
from jaxrates.book.grouping import Group
from jaxrates.core.memo import recalled, remember
from jaxrates.core.placing import setting
from jaxrates.core.value import map_leaves
from jaxrates.engines.calls import has_exact_bonds
from jaxrates.engines.engine import AbstractEngine
from jaxrates.engines.monte_carlo import MonteCarlo
from jaxrates.instruments.contract import Contract
from jaxrates.instruments.lowering import in_form_for, on_host, padded_to, size_class
from jaxrates.models.deterministic import Source

# A group of up to this many trades is lowered on the host and joined with others of its form.
# Joining saves a compilation, and costs padding on every trade.
_MOST_TRADES_TO_JOIN = 256
# Contracts of up to this many flows, Bermudan exercise dates, and options in a strip (such as
# caplets) are padded to one size. Higher limits give fewer programs and more padding.
_SHORT_FLOWS, _SHORT_DATES, _SHORT_STRIP = 128, 36, 120


class Form(NamedTuple):
    """Trades as one `group`. If it holds contracts, `parts` are the groups that they came from."""

    group: Group
    parts: list[Group]


def by_form(
    book: Book, source: Source, engine: AbstractEngine | None, skipped: frozenset[int]
) -> list[Form]:
    """The book's groups, with the small ones joined where this source and engine allow it.

    Those whose numbers are `skipped` are left out.
    """
    groups = [group for number, group in enumerate(groups_of(book)) if number not in skipped]
    if isinstance(engine, MonteCarlo):  # padding would change its paths
        return [Form(group, []) for group in groups]
    exact_bonds = has_exact_bonds(source)
    name = f"forms, with exact bonds: {exact_bonds}, and float64: {setting('jax_enable_x64')}"
    name += f", without groups {sorted(skipped)}"
    if (forms := recalled(book, name)) is None:
        remember(book, name, forms := _by_form(groups, exact_bonds))
    return list(forms)


def _by_form(groups: list[Group], exact_bonds: bool) -> list[Form]:
    """Lower each small group to contracts, and join those that have the same form."""
    forms, alike = [], dict[Hashable, list[tuple[Contract, Group]]]()
    for group in groups:
        is_small = len(group.places) <= _MOST_TRADES_TO_JOIN
        if (contract := on_host(group.trades) if is_small else None) is None:
            forms.append(Form(group, []))
            continue
        contract = in_form_for(contract, exact_bonds=exact_bonds)
        contract = padded_to(contract, *size_class(contract))
        alike.setdefault(_form_of(contract), []).append((contract, group))
    return forms + [_joined(*zip(*members, strict=True)) for members in alike.values()]


def _form_of(contract: Contract) -> Hashable:
    """What contracts must share to be padded to one batch, at little cost to the shorter ones."""
    flows, dates = size_class(contract)
    longest = (
        _SHORT_DATES if any(terms.single_exercise for terms in contract.exercises) else _SHORT_STRIP
    )
    # The right to two flows has a closed form under more models than one to three does.
    is_short = 2 * bool(dates) < flows <= _SHORT_FLOWS and max(dates, default=0) <= longest
    curves = contract.projection, contract.other_projection
    pillars = tuple(leaf.shape[1:] for leaf in jax.tree.leaves(curves))
    legs = () if contract.underlying is None else contract.underlying.legs
    segments = tuple(leg.observations and leg.observations.starts.shape[-2] for leg in legs)
    structure = jax.tree.structure(contract), np.result_type(contract.blank), pillars, segments
    return structure, is_short or (flows, dates)


def _joined(contracts: tuple[Contract, ...], groups: tuple[Group, ...]) -> Form:
    """One batch of all the groups' contracts, padded to the largest size among them."""
    flows, dates = zip(*map(size_class, contracts), strict=True)
    size = max(flows), tuple(map(max, zip(*dates, strict=True)))

    def with_a_row_for_each_trade(contract: Contract, group: Group) -> Contract:
        def expanded(leaf: np.ndarray, rank: int) -> np.ndarray:
            return np.broadcast_to(leaf, (len(group.places), *leaf.shape[leaf.ndim - rank :]))

        return map_leaves(expanded, padded_to(contract, *size))

    rows = map(with_a_row_for_each_trade, contracts, groups)
    trades = jax.tree.map(lambda *leaves: np.concatenate(leaves), *rows)
    return Form(Group(trades, np.concatenate([group.places for group in groups])), list(groups))
