"""The exact transition of a Gaussian model between two dates."""
