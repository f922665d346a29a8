"""The encoders of all the variables that a search has tried, each learnt once."""

from dataclasses import dataclass, field, replace

from tweedie.design import encoders
from tweedie.design.cells import with_cells
from tweedie.design.encoders import Encoder
from tweedie.design.inputs import variables_of
from tweedie.design.sample import Sample
from tweedie.formula.grammar import Formula, parse
from tweedie.frames.parts import Parts


@dataclass
class Catalogue:
    """`samples` has every row, with the spare columns."""

    samples: Parts[Sample]
    known: dict[str, Encoder] = field(default_factory=dict)
    _formulas: dict[str, Formula] = field(default_factory=dict)

    def formula(self, terms: str) -> Formula:
        if terms not in self._formulas:
            self._formulas[terms] = parse(f"~ {terms or 1}", with_response=False)
        return self._formulas[terms]

    def encoders(self, formulas: list[Formula]) -> dict[str, Encoder]:
        variables = variables_of(formulas)
        if new := [variable for variable in variables if variable.name not in self.known]:
            samples = self.samples.map(Sample.with_variables, new)
            learnt = encoders.learn(new, samples)
            own = [
                replace(x, terms=tuple(t for t in x.terms if learnt.keys() >= set(t)))
                for x in formulas
            ]
            self.known |= with_cells(learnt, own, samples)
        return {variable.name: self.known[variable.name] for variable in variables}
