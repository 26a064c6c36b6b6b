"""Another place from which programs import the reader of yields and its table."""

from jaxrates.curves.table import YieldTable
from jaxrates.io.yields.reader import read_yields

__all__ = ["YieldTable", "read_yields"]
