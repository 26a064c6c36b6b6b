"""Roots, and ordinary differential equations."""
