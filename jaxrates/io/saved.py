"""Models as JSON. A stored format: a change of layout or of a name needs a new `VERSION`.

A curve that knows its day or its pillars' names has the further key "pillars". No other has it.
"""

import dataclasses
import json
import os
import re
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import PyTree

from jaxrates.core.atomic import write_whole
from jaxrates.core.days import DateLike, as_days, one_day
from jaxrates.core.function import Function
from jaxrates.core.inputs import check_type, checked, is_traced
from jaxrates.core.value import Value
from jaxrates.curves.base import AbstractCurve
from jaxrates.curves.curve import Curve
from jaxrates.curves.pillars import EPOCH, Pillars
from jaxrates.io.tables.options import Options
from jaxrates.io.tables.quoting import listed, quote
from jaxrates.io.tables.source import about
from jaxrates.io.tables.text import read_bytes
from jaxrates.models.base import AbstractModel
from jaxrates.models.real_world import RealWorld
from jaxrates.numerics.piecewise import Piecewise

FORMAT, VERSION = "jaxrates-model", 1
MAX_BYTES = 64 * 2**20
_SAVED = (AbstractCurve, AbstractModel, RealWorld)
_KINDS = frozenset(
    """Curve NelsonSiegel Svensson Piecewise RealWorld Vasicek CIR Merton HoLee HullWhite ShiftedCIR
    BlackKarasinski BlackDermanToy DiscreteHoLee Ogden Dothan CKLS Affine ExtendedCIR Constantinides
    G2 HullWhiteTwoFactor Langetieg ChenScott LongstaffSchwartz Richard FongVasicek BDFS
    TwoFactorCIR BrennanSchwartz GaussianAffine AFNS ShadowRate""".split()  # noqa: SIM905
)

# What `json` reads and writes: a dictionary, a list, text, a number or None.
_Json: TypeAlias = Any


def save_model(
    model: AbstractCurve | AbstractModel | RealWorld,
    path: str | os.PathLike[str],
    *,
    date: DateLike | None = None,
) -> None:
    """Write a model or a curve, or a batch of them, as readable JSON that `load_model` reads.

    Every digit is kept, and the file is replaced in one step. `date` is the day from which the
    model's times count, which `jaxrates risk` uses. By default it is its curve's, if that knows its
    day. A model that holds a function cannot be saved.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     jxr.save_model(jxr.Merton(r0=0.03, drift=0, sigma=0.01), f"{folder}/model.json")
    ...     print(pathlib.Path(folder, "model.json").read_text().splitlines()[5].strip())
    "kind": "Merton",
    """
    write_whole(path, as_json(model, date))


def load_model(path: str | os.PathLike[str]) -> Any:
    """The model in a file from `save_model` or from `jaxrates fit --save`, checked as if new.

    Nothing in the file is run as code.

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     jxr.save_model(jxr.Merton(r0=0.03, drift=0, sigma=0.01), f"{folder}/model.json")
    ...     jxr.load_model(f"{folder}/model.json")
    Merton(r0=0.03, drift=0, sigma=0.01)
    """
    return read_model(path)[0]


def as_json(model: PyTree, date: DateLike | None) -> bytes:
    """A saved model's file, with each row of numbers on one line."""
    check_type("model", model, _SAVED, "a model or a curve, such as a fit's .model")
    if is_traced(model):
        raise TypeError("save_model needs a concrete model, but this one is traced.")
    own: Any = getattr(getattr(model, "curve", model), "today", None)
    date = own if date is None and np.ndim(own) == 0 else date
    day = None if date is None else str(one_day("date", date))
    record = {"format": FORMAT, "version": VERSION, "date": day, "model": _record(model, "model")}
    text = json.dumps(record, indent=2, allow_nan=False)
    content = re.sub(r"\[\n([^\[\]{}\"]*)\]", lambda row: f"[{' '.join(row[1].split())}]", text)
    if len(content) >= MAX_BYTES:
        raise ValueError(f"The model would pass the limit of {MAX_BYTES // 2**20} MiB. Split it.")
    _built(json.loads(content)["model"], "model")  # what could not be loaded is not saved
    return f"{content}\n".encode()


def read_model(path: str | os.PathLike[str]) -> tuple[PyTree, np.datetime64 | None]:
    """The model in a file, and the date from which its times count, if the file has one."""
    with about(path, Options()) as name:
        try:
            record = json.loads(read_bytes(name, MAX_BYTES), object_pairs_hook=_distinct)
        except (json.JSONDecodeError, UnicodeDecodeError, RecursionError) as error:
            raise ValueError(f"this is not whole JSON: {error}.") from None
        if not isinstance(record, dict) or record.get("format") != FORMAT:
            raise ValueError("this is no saved model, as from save_model or jaxrates fit --save.")
        if (version := record.get("version")) != VERSION:
            raise ValueError(
                f"its version is {version!r:.20}, but this jaxrates reads {VERSION}. Upgrade it."
            )
        try:
            model, date = _built(record.get("model"), "model"), record.get("date")
            check_type("model", model, _SAVED, "a model or a curve")
            return model, None if date is None else one_day("date", date)
        except (TypeError, RecursionError, OverflowError) as error:
            raise ValueError(str(error)) from None


def _distinct(pairs: list[tuple[str, _Json]]) -> dict[str, _Json]:
    """A JSON object as a dictionary. A repeated key is an error."""
    record: dict[str, _Json] = {}
    for name, value in pairs:
        if record.setdefault(name, value) is not value:
            raise ValueError(f"{quote(name)} is given twice.")
    return record


def _kinds(base: type[Value] = Value) -> dict[str, type]:
    """The classes that a file may name, which are only jaxrates' own, by name."""
    found = (
        {base.__name__: base}
        if base.__name__ in _KINDS and base.__module__.startswith("jaxrates.")
        else {}
    )
    for derived in base.__subclasses__():
        found |= _kinds(derived)
    return found


def _arguments(kind: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(kind) if field.init and field.name[0] != "_"]


def _record(item: PyTree, place: str) -> _Json:
    """A model or one of its fields as JSON, with null for NaN. `place` names it in messages."""
    if isinstance(item, Function):
        raise TypeError(f"{place} is a function, which JSON cannot hold.")
    if isinstance(item, (*_SAVED, Piecewise)):
        fields = {
            name: _record(getattr(item, name), f"{place}.{name}") for name in _arguments(item)
        }
        if type(item) not in _kinds().values():
            raise TypeError(
                f"{place} is a {type(item).__name__}, which is not one of jaxrates' own."
            )
        if isinstance(item, Curve):
            fields["pillars"] = _pillars_record(item)
        return {"kind": type(item).__name__, **{k: v for k, v in fields.items() if v is not None}}
    if isinstance(item, str | int | None):
        return item
    array = np.asarray(item, float)
    if np.isinf(array).any():
        raise ValueError(f"{place} must be finite, but is {array[np.isinf(array)].flat[0]}.")
    return np.where(np.isnan(array), np.array(None), array).tolist()


def _built(record: _Json, place: str) -> PyTree:
    """The model or field that `_record` wrote. Its constructor checks it."""
    if not isinstance(record, dict):
        return _with_gaps(record, place)
    name = record.get("kind")
    if not isinstance(name, str) or (kind := _kinds().get(name)) is None:
        raise ValueError(f"{place} has the kind {name!r:.40}, which is no model or curve.")
    given = {key: value for key, value in record.items() if key != "kind"}
    pillars = given.pop("pillars", None) if kind is Curve else None
    if unknown := given.keys() - _arguments(kind):
        raise ValueError(f"{name} has no {listed(sorted(unknown))}.")
    built = kind(**{key: _built(value, f"{place}.{key}") for key, value in given.items()})
    return built if pillars is None else _with_pillars(built, pillars, f"{place}.pillars")


def _pillars_record(curve: Curve) -> _Json:
    """A curve's day, its quotes' tenors in years and any labels, or None if it has none of them."""
    if (pillars := curve._pillars) is None:
        return None
    today = None if curve.today is None else np.asarray(curve.today).astype(str).tolist()
    return {"today": today, "tenors": _record(pillars.tenors, "tenors"), "labels": pillars.labels}


def _with_pillars(curve: Curve, record: _Json, place: str) -> Curve:
    """The curve with what `_pillars_record` wrote."""
    if not isinstance(record, dict) or record.keys() != {"today", "tenors", "labels"}:
        raise ValueError(f"{place} must hold just today, tenors and labels.")
    today = as_days(f"{place}.today", record["today"], missing=True)
    day = np.where(np.isnat(today), 0, today.astype(np.int64) + EPOCH).astype(np.float32)
    tenors = _with_gaps(record["tenors"], f"{place}.tenors")
    tenors = checked(f"{place}.tenors", tenors).astype(np.float32)
    labels = record["labels"] or []
    if not (isinstance(labels, list) and all(isinstance(each, str) for each in labels)):
        raise ValueError(f"{place}.labels must be a list of texts, but is {labels!r:.40}.")
    curve = dataclasses.replace(curve, _pillars=Pillars(day, tenors))
    return curve if record["labels"] is None else curve.with_labels(record["labels"])


def _with_gaps(numbers: _Json, place: str) -> _Json:
    """Nested lists of numbers, with NaN for each null."""
    if isinstance(numbers, list):
        return [_with_gaps(each, place) for each in numbers]
    if isinstance(numbers, bool):  # which NumPy would take as 0 or 1
        raise ValueError(f"{place} must hold numbers, but has {json.dumps(numbers)}.")
    return np.nan if numbers is None else numbers
