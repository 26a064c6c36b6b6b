"""`jaxrates demo`."""
