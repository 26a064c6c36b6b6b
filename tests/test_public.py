"""A program that is written against a release keeps working."""

from tests.public import promises, recorded


def test_nothing_public_is_lost_or_changed():
    assert sorted(recorded() - promises()) == []


def test_everything_public_is_recorded():
    assert sorted(promises() - recorded()) == [], "if these are meant: python -m tests.public"
