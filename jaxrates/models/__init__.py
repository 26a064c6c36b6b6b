"""Short-rate models. What a model can do is stated by the abstract classes in `base`."""
