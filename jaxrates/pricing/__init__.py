"""The engines, and the verbs that give prices and rates."""
