"""Finite differences for the term-structure PDE, with one factor or two."""
