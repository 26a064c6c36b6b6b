"""`jaxrates risk` and `jaxrates sample`."""
