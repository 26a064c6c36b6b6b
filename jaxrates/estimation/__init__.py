"""The fit to history."""
