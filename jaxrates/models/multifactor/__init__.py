"""Models with several factors."""
