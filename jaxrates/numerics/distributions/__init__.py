"""Probability distributions on the real line."""
