"""Sensitivities."""
