"""Many trades: grouping, chunking and sharding."""
