"""Contracts as data. They know no model, and each lowers to a `Schedule`."""
