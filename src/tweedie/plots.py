"""Plots on matplotlib. Each takes optional axes, and returns the axes that it drew on."""

from tweedie.report.pricing_plots import (
    actual_vs_expected,
    density,
    lift,
    lorenz,
    profile,
    qq,
    relativities,
    residuals,
)
from tweedie.report.reserve_plots import development, reserve_distribution, residual_map

__all__ = [
    "actual_vs_expected",
    "density",
    "development",
    "lift",
    "lorenz",
    "profile",
    "qq",
    "relativities",
    "reserve_distribution",
    "residual_map",
    "residuals",
]
