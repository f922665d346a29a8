"""Solvers. They see only sums over rows, never the rows."""
