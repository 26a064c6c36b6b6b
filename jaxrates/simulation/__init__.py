"""Random numbers, schemes and paths. Nothing here knows a contract."""
