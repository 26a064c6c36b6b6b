"""Small dense, and tridiagonal, linear algebra."""
