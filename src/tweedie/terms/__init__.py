"""The kinds of term that a formula can call. A new kind is a file here, listed in `KINDS`."""

from tweedie.terms.b_spline import BSpline
from tweedie.terms.bands import Bands
from tweedie.terms.equal_bands import EqualBands
from tweedie.terms.fused import Fused
from tweedie.terms.grouped import Grouped
from tweedie.terms.kind import Factor, Kind
from tweedie.terms.lumped import Lumped
from tweedie.terms.missing import Missing
from tweedie.terms.natural_spline import NaturalSpline
from tweedie.terms.penalised_spline import PenalisedSpline
from tweedie.terms.place import Place
from tweedie.terms.polynomial import Polynomial
from tweedie.terms.random_effect import RandomEffect

KINDS: dict[str, type[Kind]] = {
    kind.name: kind
    for kind in (
        Factor,
        Grouped,
        Lumped,
        Bands,
        EqualBands,
        Polynomial,
        BSpline,
        NaturalSpline,
        PenalisedSpline,
        RandomEffect,
        Place,
        Fused,
        Missing,
    )
}
