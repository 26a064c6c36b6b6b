"""Fuzzing of saved models. Each trial gives what went wrong, or "" if nothing did."""

import json

import jax
import numpy as np

import jaxrates as jxr
from tests.hunt.files.samples import Result
from tests.hunt.files.tables import outcome

_NO_FIGURES = "", "x", "4%", "2024-13-01", True, None, {}, [1, [2]], [1, "2"], [True]
_NO_FIGURES += ({"kind": "Curve"}, {"kind": None}, {"kind": ["CIR"]}, float("nan"), float("inf"))
_EXTREMES = 0, -1, 1e308, 1e-320, 10**400, [], [[]], [0.01] * 7, [[0.01] * 2] * 3, [[[[0.01]]]]
_EXTREMES += ({"kind": "Piecewise", "times": [1], "values": [0.01, 0.02]},)
_EXTREMES += ({"kind": "Merton", "r0": 0.01, "drift": 0, "sigma": 0.01},)


def _read(path):
    model = jxr.load_model(path)
    leaves = [np.asarray(leaf).tolist() for leaf in jax.tree.leaves(model)]
    return Result({f"{model!r} {leaves}"})


def _saved(model, path):
    jxr.save_model(model, path)
    return json.loads(path.read_text("utf-8"))


def _slots(record):
    """Each container of a record and one of its keys, at any depth."""
    for key in record if isinstance(record, dict) else range(len(record)):
        yield record, key
        if isinstance(record[key], dict | list):
            yield from _slots(record[key])


def resaved(model, rng, path):
    """An editor or another program may lay the file out afresh."""
    style = {"indent": [None, 1, "\t"][rng.integers(3)], "sort_keys": rng.random() < 0.5}
    text = json.dumps(_saved(model, path), **style).replace("\n", rng.choice(["\n", "\r\n"]))
    found = outcome(_read, path, text.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16"])))
    leaves = [np.asarray(leaf).tolist() for leaf in jax.tree.leaves(model)]
    is_same = found.result == Result({f"{model!r} {leaves}"})
    return "" if is_same else f"{model!r} came back as {found}"


def damaged(model, rng, path):
    record = _saved(model, path)
    text, clean, kind = json.dumps(record), _read(path), rng.integers(5)
    slots = list(_slots(record))
    (holder, key), is_sound = slots[rng.integers(len(slots))], kind > 1
    if kind == 0:
        content = text[: rng.integers(len(text))]
    elif kind == 1:
        holder[key] = new = _NO_FIGURES[rng.integers(len(_NO_FIGURES))]
        # A curve may lack a rate, a day or labels, and a label is any text.
        is_sound = (new is None and "Curve" in text) or (
            isinstance(holder, list) and "labels" in text
        )
        content = json.dumps(record)
    elif kind == 2:
        holder[key] = _EXTREMES[rng.integers(len(_EXTREMES))]
        content = json.dumps(record)
    elif kind == 3:
        del holder[key]
        content = json.dumps(record)
    else:
        place = rng.integers(len(text))
        content = text[:place] + chr(rng.integers(128)) + text[place + rng.integers(2) :]
    found = outcome(_read, path, content.encode())
    if found.fault:
        return f"{found.fault} in {content:.600}"
    is_silent = found.result not in (None, clean) and not (found.said or is_sound)
    return f"in silence, {content:.600} became {found.result!r:.200}" if is_silent else ""
