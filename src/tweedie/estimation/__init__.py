"""The estimate of each model from encoded rows: its sums, its start and its search for p."""
