"""`jaxrates fit`."""
