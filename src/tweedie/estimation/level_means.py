"""From the most likely effects of an re() term to their mean rates.

The fit finds the mode of each level's effect on the log rate. The rate there is about the median of
what the level may cost, and a premium must cover the mean.
"""

import numpy as np
from scipy.special import exprel, logsumexp

from tweedie_core.arrays import Floats

# Nodes in standard deviations, further apart in the tails, for the trapezoidal rule.
_STEPS = np.linspace(-2.8, 2.8, 41)
_NODES, _LOG_WIDTHS = 2 * np.sinh(_STEPS), np.log(np.cosh(_STEPS))


def log_mean_over_mode(
    modes: Floats, information: Floats, penalty: float | Floats, scale: float, p: float
) -> Floats:
    """Return the logarithm of each level's posterior mean rate over that at its mode, with the
    other terms held. `information` is the expected one at the mode, and `penalty` is in its units.

    A level's quasi-likelihood has two sums. One is the information, and the other follows from
    that, as the mode is stationary.
    """
    expected, modes = information[:, None], modes[:, None]
    penalty = np.reshape(penalty, (-1, 1))
    actual = np.maximum(expected + penalty * modes, 0)
    curvature = np.maximum((2 - p) * expected + (p - 1) * actual, 0) + penalty
    moves = (np.sqrt(scale / curvature) * _NODES).clip(-100, 100)
    fall = expected * exprel(np.minimum((2 - p) * moves, 500))
    fall += penalty * (modes + moves / 2) - actual * exprel(np.minimum((1 - p) * moves, 500))
    heights = _LOG_WIDTHS - moves * fall / scale
    return np.asarray(logsumexp(heights + moves, axis=1) - logsumexp(heights, axis=1))
