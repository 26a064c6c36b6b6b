"""Values, checks, batching and compiled programs. Nothing here knows mathematics or finance."""
