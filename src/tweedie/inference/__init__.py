"""Covariances and tests that do not trust the likelihood."""
