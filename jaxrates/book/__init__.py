"""Many trades at once: their values, Greeks, scenarios and value at risk.

`grouping` pads a `Book`'s trades into a few batches, and `forms` joins the small batches that can
share a compiled program. `tiles` values one batch in a batch of markets, and `job` sums the
results. Linear trades are first split into terms (`linear_terms`) and netted (`netted_terms`), and
`shifted_terms` gives their gains under many shifts at once. `risk`, `scenarios` and `value_at_risk`
hold the public functions.
"""
