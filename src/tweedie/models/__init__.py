"""The pricing models: each reads its data, calls the solvers and returns a frozen result."""
