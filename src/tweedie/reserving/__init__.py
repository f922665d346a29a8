"""Claims reserves with their prediction error. Every method returns a `Reserve`."""

from tweedie.reserving.comparison import backtest, compare
from tweedie.reserving.link_ratios import lognormal, mack
from tweedie.reserving.resampling import bootstrap
from tweedie.reserving.result import Reserve
from tweedie.reserving.tweedie_gee import gee
from tweedie.reserving.tweedie_glm import glm

__all__ = ["Reserve", "backtest", "bootstrap", "compare", "gee", "glm", "lognormal", "mack"]
