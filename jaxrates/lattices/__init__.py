"""Trees and grids: their nodes, one step, and forward induction. They know no contract."""
