"""When an option may be exercised."""

from typing import Any

from jaxrates.numerics.inputs import NON_NEGATIVE
from jaxrates.numerics.value import Number, Value, nested, numbers


class European(Value):
    """Exercise at one `time`, in years and of shape `(*batch,)`.

    >>> jxr.European(2.5)
    European(time=2.5)
    """

    time: Number = numbers(NON_NEGATIVE)


def exercise_field() -> Any:
    return nested(European, expected="an exercise, such as European(1.0)")
