"""A tariff as the offset of a model, and the tariff of the two together."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tweedie.design.held import Held
from tweedie.design.inputs import spread
from tweedie.errors import DataError
from tweedie.formula.grammar import Variable
from tweedie.frames.table import Table
from tweedie.tariff import json_form
from tweedie.tariff.contents import Contents
from tweedie.tariff.plan import Edit, Plan
from tweedie_core.arrays import Floats


@dataclass(frozen=True, eq=False)
class HeldPlan(Held):
    plan: Plan

    @classmethod
    def of(cls, plan: Plan) -> "HeldPlan":
        if plan.cap:
            raise DataError(
                "A capped tariff is no product of tables, so it cannot be an offset. Hold the "
                "tariff from before capped(), and cap the result."
            )
        if plan.needs_exposure:
            raise DataError(
                "A tariff with a count correction cannot be an offset. Take its tables by only()."
            )
        for name, table in plan.tables.items():
            if (free := np.flatnonzero(table.relativity == 0)).size:
                raise DataError(
                    f"The table {name!r} has a relativity of 0 in the row for "
                    f"{table.label(free[0])}, so it cannot be an offset. Raise it with clip()."
                )
        return cls(plan.with_perils({k: x.without_offset() for k, x in plan.perils.items()}))

    @classmethod
    def from_state(cls, saved: dict[str, Any]) -> "HeldPlan":
        return cls.of(json_form.from_form(saved))

    def state(self) -> dict[str, Any]:
        return json_form.as_form(self.plan)

    @property
    def variables(self) -> list[Variable]:
        return self.plan.reader.variables

    @property
    def levels(self) -> dict[str, list[Any]]:
        return self.plan.reader.levels

    def log_rates(self, table: Table, unseen: str | None) -> Floats:
        sample = self.plan.reader.rows_to_score(table, False, None, None)
        self.plan.doubt(sample)
        try:
            rates = self.plan.rates(sample, unseen or "raise")
        except DataError as error:
            text = str(error)
            if unseen is None:  # a fit has no such option
                text = text.replace(", or rate them", ".|").partition("|")[0]
            raise DataError(
                f"The tariff that is the offset cannot rate every row. {text}"
            ) from None
        with np.errstate(divide="ignore"):
            return np.asarray(spread(sample, np.log(rates)))

    def times(self, fitted: Contents) -> Plan:
        """Return the held tariff, with the tables that were fitted beside it in each peril."""
        if self.plan.is_sum and fitted.count_effect is not None:
            raise DataError("A count correction on top of several perils cannot be tabulated.")
        perils = {name: _product(held, fitted) for name, held in self.plan.perils.items()}
        if self.plan.is_sum:  # their amounts are their own, and the model's is the total
            perils = {
                name: replace(x, roles=x.roles | {"response": self._amount(name)})
                for name, x in perils.items()
            }
        kept = ", ".join(self.plan.tables) or "the base rate"
        return Plan(perils, None, (*self.plan.edits, Edit(f"Held {kept}, and refitted the rest")))

    def _amount(self, peril: str) -> str:
        return self.plan.perils[peril].roles.get("response", "")


def _product(held: Contents, fitted: Contents) -> Contents:
    """The model has set the level anew, so the held loadings go into the base rate. An offset is
    part of a model's frequency."""
    level, names = held.base_rate * held.loading, held.named()
    own = [replace(x, title=f"{x.name} change") if x.name in names else x for x in fitted.tables]
    kept = [replace(x, reach=np.array([x.relativity] * 2)) for x in held.tables]
    kept = kept if held.is_modelled else [x.as_selected() for x in kept]
    multipliers = dict(held.variable_multipliers)
    claims = " * ".join(f"({x})" for x in (fitted.claims, *multipliers.values()))
    for name, text in fitted.multipliers.items():
        multipliers[f"change of {name}" if name in multipliers else name] = text
    has_counts = fitted.count_effect is not None
    return replace(
        fitted,
        base_rate=fitted.base_rate * level,
        model_rate=fitted.model_rate * level,
        base_frequency=fitted.base_frequency * level,
        tables=(
            *(x.with_figures({"frequency": x.relativity} if has_counts else {}) for x in kept),
            *own,
        ),
        multipliers=multipliers,
        claims=claims if has_counts and held.variable_multipliers else fitted.claims,
        ranges=fitted.ranges | held.ranges,
    )
