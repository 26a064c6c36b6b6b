"""Fuzzing of the readers of tables. Each trial gives what went wrong, or "" if nothing did.

A file as people save it gives the clean file's result. A damaged file gives a message, a warning,
or a result that says what it left out, and never another figure in silence.
"""

import functools
import re
import traceback
import warnings
from typing import NamedTuple

from tests.hunt.files import edits
from tests.hunt.files.samples import Result

_LONGEST_MESSAGE = 2500  # which names up to five rows
# Python's and NumPy's own words, which say nothing of the file.
_NOT_OURS = re.compile(
    "invalid literal|could not convert|to unpack|is not in list|empty sequence|iterable argument"
    "|zero-size|zip\\(\\)|inhomogeneous|Error parsing|out of range|Exceeds the limit|broadcast tog"
)


class Outcome(NamedTuple):
    result: Result | None = None
    said: str = ""  # the refusal, or any warnings
    fault: str = ""


def outcome(read, path, content):
    """What comes of reading the content. Any exception but a clear ValueError is a fault."""
    path.write_bytes(content)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            found = Outcome(read(path), " ".join(str(each.message) for each in caught))
        except ValueError as error:
            said = str(error)
            is_clear = path.name in said and said.isprintable() and len(said) < _LONGEST_MESSAGE
            is_clear = is_clear and not _NOT_OURS.search(said)
            found = Outcome(None, said, "" if is_clear else f"an unclear message: {said!r:.300}")
        except Exception as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            return Outcome(fault=f"a crash: {error!r:.300} at {place.filename}:{place.lineno}")
    if strays := [each for each in caught if each.category is not UserWarning]:
        return Outcome(fault=f"a stray warning: {strays[0]}")
    return found


def _clean(sample, path):
    return _outcome_of_text(sample.read, path, edits.as_text(sample.rows))


@functools.lru_cache(1)
def _outcome_of_text(read, path, text):
    return outcome(read, path, text.encode())


def resaved(sample, rng, path):
    content, habits = edits.resaved(sample, rng)
    clean, found = _clean(sample, path), outcome(sample.read, path, content)
    if found.fault:
        return f"{found.fault} after {habits}"
    if found.result is None:
        # A yield in a short row may be under the wrong tenor, so such a row is always refused.
        is_short = "trimmed" in habits and "ends before column" in found.said
        return "" if is_short else f"{found.said} after {habits}"
    if found.result.records != clean.result.records:
        return f"{_difference(clean, found)} after {habits}"
    return ""


def damaged(sample, rng, path, harm):
    damage = harm(sample, rng)
    clean, found = _clean(sample, path), outcome(sample.read, path, damage.content)
    lines = edits.as_text(sample.rows).encode().splitlines()
    where = f"in {[x for x in damage.content.splitlines() if x not in lines][:2]!r:.400}"
    if found.fault:
        return f"{found.fault} {where}"
    if found.result is None or found.said != clean.said:
        return ""
    new = found.result.records - clean.result.records
    renamed = {each for each in new if damage.name and _holds(each, damage.name)}
    lost = len(clean.result.records - found.result.records) - len(renamed)
    lost *= found.result.left_out == clean.result.left_out
    if max(len(new - renamed), lost) > damage.unseen:
        return f"{_difference(clean, found)} {where}"
    return ""


def _holds(record, name):
    return name in record or repr(name)[1:-1] in record


def _difference(clean, found):
    before, after = clean.result.records, found.result.records
    lost, new = sorted(before - after)[:1], sorted(after - before)[:1]
    return f"{lost!r:.200} became {new!r:.200}"
