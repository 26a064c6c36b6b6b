"""Market files into arrays. Everything here runs on the host."""

from jaxrates.market.reader import read_yields
from jaxrates.market.table import YieldTable

__all__ = ["YieldTable", "read_yields"]
