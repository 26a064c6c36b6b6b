"""Files into arrays, and saved models. Everything here runs on the host."""
