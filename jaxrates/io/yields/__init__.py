"""Reading a history of yield curves."""
