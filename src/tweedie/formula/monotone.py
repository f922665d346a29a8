"""A column that is declared monotone must be so in the rate, so no other term may bend it."""

from collections.abc import Collection, Sequence

from tweedie.errors import DataError
from tweedie.formula.grammar import Formula, Variable


def _shares(declared: Variable, other: Variable) -> bool:
    """An expression of several columns is monotone only as a whole."""
    own, theirs = declared.expression, other.expression
    is_inside = len(own.columns) == 1 and own.columns[0] in theirs.columns
    return (is_inside or own.text == theirs.text) and other.transform != "missing"


def check_monotone(formulas: Sequence[Formula], offset: Collection[str], numbers: set[str]) -> None:
    """Refuse a rate, the product of `formulas` and an `offset` of some columns, that could move
    against a declared direction. `numbers` names the variables that are not factors."""
    terms = [(f.label(t), [f.variables[name] for name in t]) for f in formulas for t in f.terms]
    for label, term in terms:
        for declared in (variable for variable in term if variable.direction):
            text, others = declared.expression.text, [x for x in term if x is not declared]
            if others and (not declared.prior.is_curve or numbers & {x.name for x in others}):
                raise DataError(
                    f"{label} cannot be held monotone. Only a curve may be crossed, and only with "
                    "factors."
                )
            rivals = [
                name
                for name, own in terms
                for x in own
                if _shares(declared, x)
                and (x.expression.text, x.direction) != (text, declared.direction)
            ]
            rivals += ["the offset"] * (declared.expression.columns[0] in offset)
            if rivals:
                raise DataError(
                    f"{label} makes the rate monotone in {text}, but {rivals[0]} could undo that. "
                    f"Take {text} out of it, or declare it monotone there too."
                )
