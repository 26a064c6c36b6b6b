"""Seeded fuzzing of each reader. A search yields a label, and what went wrong in each trial."""

import functools
import zlib

import numpy as np

import jaxrates as jxr
from tests.catalogue import SOURCES
from tests.hunt.files import edits, saved, tables
from tests.hunt.files.samples import SAMPLES

_TRIALS = {"resaved": tables.resaved} | {
    harm.__name__.replace("_", " "): functools.partial(tables.damaged, harm=harm)
    for harm in edits.DAMAGE
}
# Reading a trade resolves it, which takes far longer than reading a quote.
_TRADES_AT_ONCE, _TRIALS_OF_A_FILE = 2, 10

_SOURCES = {name: entry.value for name, entry in SOURCES.items()}
SAVED = {
    **{name: _SOURCES[name] for name in ("GaussianAffine", "AFNS", "ShadowRate")},
    "a bound on steps": jxr.ShadowRate(_SOURCES["Steps"], lower=0.01),
    "a bound on three factors": jxr.ShadowRate(_SOURCES["AFNS"]),
    "a sloping price of risk": jxr.to_real_world(
        _SOURCES["GaussianAffine"], [0.1, -0.2], slope=[[1, 2], [3, 4]]
    ),
    "labelled pillars": jxr.Curve([1, 2], [0.03, 0.04]).as_of("2025-03-12").with_labels(["a", "b"]),
}


def _generator(seed, label):
    return np.random.default_rng([seed, zlib.crc32(label.encode())])


def table(name, size, seed, path):
    whole = SAMPLES[name]
    for kind, trial in _TRIALS.items():
        rng, faults = _generator(seed, label := f"{name}, {kind}"), []
        for number in range(size):
            if number % _TRIALS_OF_A_FILE == 0:
                sample = whole.some(rng, _TRADES_AT_ONCE if "trades" in name else None)
            faults.append(trial(sample, rng, path))
        yield label, faults


def model(name, size, seed, path):
    for trial, count in (saved.resaved, size), (saved.damaged, 5 * size):
        rng = _generator(seed, label := f"saved {name}, {trial.__name__}")
        yield label, [trial(SAVED[name], rng, path) for _ in range(count)]


READERS = {name: functools.partial(table, name) for name in SAMPLES}
READERS |= {f"saved {name}": functools.partial(model, name) for name in SAVED}
