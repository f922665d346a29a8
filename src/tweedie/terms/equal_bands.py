"""`qcut`: a number in bands of equal exposure."""

import numpy as np

from tweedie.frames.numbers import Numbers, roundest
from tweedie.terms.bands import Bands
from tweedie_core.arrays import Floats


class EqualBands(Bands):
    """Ties can leave fewer bands than were asked for."""

    name, arguments, by_exposure = "qcut", ("bands", "base", "monotone", "missing"), True

    def learn(self, numbers: Numbers) -> Floats:
        """A break may move by a hundredth of a band, to be a round number."""
        count = self.count("bands", 2)
        steps = np.arange(1, count)
        low, high = numbers.at_shares(np.append(steps, steps + 0.01) / count).reshape(2, -1)
        breaks = np.unique(roundest(low, np.maximum(np.nextafter(high, -np.inf), low)))
        most = numbers.span[1]
        if breaks[-1] >= most > numbers.span[0]:  # the highest value fills a band alone
            below = numbers.between(-np.inf, np.nextafter(most, -np.inf)).span[1]
            breaks = np.unique(np.minimum(breaks, below))
        return breaks
