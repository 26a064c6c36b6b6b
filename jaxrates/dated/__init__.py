"""Calendars, day counts and dated trades, which resolve to the array instruments."""
