"""Claims reserves with their prediction error. Every method returns a `Reserve`."""

from tweedie.reserving.book import Combined, Reserves
from tweedie.reserving.case_reserves import paid_incurred
from tweedie.reserving.comparison import backtest, compare
from tweedie.reserving.dynamic_model import dynamic
from tweedie.reserving.expected_losses import benktander, bornhuetter_ferguson, cape_cod
from tweedie.reserving.link_ratios import averages, lognormal, mack
from tweedie.reserving.resampling import bootstrap
from tweedie.reserving.result import Reserve
from tweedie.reserving.segments import each
from tweedie.reserving.selection import select
from tweedie.reserving.tweedie_gee import gee
from tweedie.reserving.tweedie_glm import glm

__all__ = [
    "Combined",
    "Reserve",
    "Reserves",
    "averages",
    "backtest",
    "benktander",
    "bootstrap",
    "bornhuetter_ferguson",
    "cape_cod",
    "compare",
    "dynamic",
    "each",
    "gee",
    "glm",
    "lognormal",
    "mack",
    "paid_incurred",
    "select",
]
