"""`jaxrates estimate`."""
