"""Numerical methods that see only sums over rows. They know nothing of frames or formulas."""
