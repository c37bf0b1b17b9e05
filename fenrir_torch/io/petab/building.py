"""From a study to a likelihood for each experiment. They share their estimates, and one trace."""

import math
from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fenrir_torch.io.model_files.expressions import Expression, variables
from fenrir_torch.io.model_files.file_prior import FilePrior
from fenrir_torch.io.model_files.schema import Assignments, Estimate, Formulas, Schema
from fenrir_torch.io.petab.likelihoods import ExperimentLikelihood, ExperimentPrior
from fenrir_torch.io.petab.study import Changes, Measured, Periods, PetabStudy, start_of
from fenrir_torch.io.sbml.mathematics import named, number, of, substituted
from fenrir_torch.io.sbml.symbols import INITIAL, Symbols
from fenrir_torch.io.sbml.translation import new_states, schema_of
from fenrir_torch.likelihood import FenrirLikelihood
from fenrir_torch.noise import Formula, LaplaceFormula, LogFormula, LogLaplaceFormula
from fenrir_torch.parameters import Labelled
from fenrir_torch.support.arrays import Floats, Indices

_UNWIELDY = 300_000  # experiments times states cubed, beyond which one call of the filter takes minutes
_BY_FORMULA = ((Formula.name, LaplaceFormula.name), (LogFormula.name, LogLaplaceFormula.name))


class Laid(NamedTuple):
    """One experiment's measurements as a table. Replicates have rows of their own."""

    t: Floats
    u: Floats
    places: Indices  # (measurements, 2): the row and column of each


class _Draft(NamedTuple):
    schema: Schema
    resting: Schema | None
    table: Laid
    families: list[str]
    cells: Indices | None


def _parts(schema: Schema) -> list[Formulas]:
    """All but the noise."""
    events = [x for own in schema.events for x in (own.when, own.new.values) if isinstance(x, Formulas)]
    return [schema.slopes, schema.observables, *schema.constant_parts(), *events]


class Builder:
    def __init__(self, study: PetabStudy, text: str) -> None:
        self.study, self._text, network = study, text, study.network
        self._estimated = {name: own for name, own in study.parameters.items() if own.estimated}
        self._targets = {name for periods in study.experiments.values() for _, own in periods for name in own}
        changing = {
            x for own in study.experiments.values() for _, later in self._split(own)[2] for x in later
        }
        for name in sorted(changing - network.values.keys()):
            raise ValueError(f"{name} changes during an experiment, so it must be in {network.source}")
        # The table's parameters are the model's own, unless those change: then they are its initial values.
        moving = Symbols(network, changing).states
        self._symbols = Symbols(
            replace(
                network, initial={x: own for x, own in network.initial.items() if x not in study.parameters}
            ),
            changing,
        )
        self._names = {
            name: self._symbols.given[name] if name in moving else name for name in study.parameters
        }
        self._resting: dict[tuple[tuple[str, Expression], ...], Schema] = {}

    def _split(self, periods: Periods) -> tuple[Changes | None, Changes, Periods]:
        """The changes before a steady state, those at the start, and those that happen as events."""
        if periods[0][0] > -math.inf:
            return None, periods[0][1], periods[1:]
        first = periods[1][1] if len(periods) > 1 else {}
        plain = all(x in self.study.parameters for own in first.values() for x in variables(own))
        if self.study.version == 1 or (plain and not self.study.network.events):
            return periods[0][1], first, periods[2:]
        return periods[0][1], {}, periods[1:]

    def _under(self, first: Changes, t0: float, held: Changes) -> Symbols:
        """With `first` in force from before the model's initial assignments, and `held` only after them."""
        base, names = self._symbols.under({}, (), t0), self._names
        overrides = {
            names[name]: number(own.value) for name, own in self.study.parameters.items() if not own.estimated
        }
        overrides |= {INITIAL + name: named(label) for name, label in names.items()}
        for name in self._targets:
            plain = name in base.given and name not in base.states and base.given[name] == name
            if name in first or (plain and name in base.numbers):
                value = base.initially(first[name]) if name in first else number(base.numbers[name])
                overrides[INITIAL + name] = of("setting of", value)
                overrides |= {} if name in base.states else {name: named(INITIAL + name)}
        overrides |= {
            name: of("setting of", base.initially(x)) for name, x in held.items() if name not in base.states
        }
        return base.under(overrides, [names[name] for name in self._estimated], t0)

    def _filled(self, measurement: Measured, noise: bool) -> Expression:
        observable = self.study.observables[measurement.observable]
        pairs = zip(observable.placeholders, measurement.overrides, strict=True)
        given = {name: value for names, values in pairs for name, value in zip(names, values, strict=True)}
        if not noise:
            return substituted(observable.formula, given.get)
        factor = (observable.logarithm or 1.0) * (math.sqrt(2) if observable.laplace else 1.0)
        deviation = substituted(observable.noise, given.get)
        return deviation if factor == 1 else of("*", deviation, number(factor))

    def _draft(self, name: str) -> _Draft:
        study, periods, measurements = self.study, self.study.experiments[name], self.study.measurements[name]
        (before, first, later), t0 = self._split(periods), start_of(periods)
        if before is None or study.version == 1:
            symbols = self._under(first, t0, {})
        else:
            symbols = self._under(before, t0, first)
        kinds = {(x.observable, x.overrides): x for x in measurements}
        noises = {key: self._filled(x, noise=True) for key, x in kinds.items()}
        scored = any(study.observables[x].laplace or symbols.varies(own) for (x, _), own in noises.items())
        columns = {(x, own[: 1 + scored]): (x, own) for x, own in kinds}
        numbers, seen = {key: k for k, key in enumerate(columns)}, Counter[str]()
        table = _laid(measurements, [numbers[x.observable, x.overrides[: 1 + scored]] for x in measurements])
        observed = {}
        for key in columns.values():
            seen[key[0]] += 1
            observed[key[0] + f" ({seen[key[0]]})" * (seen[key[0]] > 1)] = self._filled(
                kinds[key], noise=False
            )
        schema = schema_of(symbols, observed, [own for own in later if own[1]], resumed=before is not None)
        schema.deviations = symbols.formulas(
            [noises[key] for key in columns.values()] if scored else noises.values()
        )
        own = [study.observables[x] for x, _ in columns]
        cells = None
        if scored:
            schema.noises = tuple(_BY_FORMULA[bool(x.logarithm)][x.laplace] for x in own)
        else:
            cells, index = np.zeros(table.u.shape, np.int64), {key: k for k, key in enumerate(noises)}
            cells[*table.places.T] = [index[x.observable, x.overrides] for x in measurements]
        resting = None
        if before is not None:
            if (alike := (*before.items(), ("t", number(t0)))) not in self._resting:
                self._resting[alike] = schema_of(self._under(before, t0, {}), {})
            resting = self._resting[alike]
            new = new_states(symbols, {x: value for x, value in first.items() if x in symbols.states}, False)
            schema.steady_state = (
                Assignments((), Formulas()),
                Assignments(tuple(new), symbols.formulas(new.values())),
            )
        return _Draft(
            schema, resting, table, ["lognormal" if x.logarithm else "gaussian" for x in own], cells
        )

    def runs(self) -> dict[str, tuple[FenrirLikelihood, Laid]]:
        drafts = {name: self._draft(name) for name in self.study.measurements}
        needs = {
            name: {
                x
                for schema in (own.schema, own.resting)
                if schema
                for part in _parts(schema)
                for x in part.quantities
            }
            for name, own in drafts.items()
        }
        noisy = {x for own in drafts.values() for x in own.schema.deviations.quantities}.difference(
            *needs.values()
        )
        shared = {
            self._names[name]: Labelled(
                own.entry.text("parameterId"),
                own.value,
                own.lower,
                own.upper,
                self._names[name] in noisy and own.lower >= 0,
            )
            for name, own in self._estimated.items()
        }
        unwieldy = sum(len(own.schema.states) ** 3 for own in drafts.values()) > _UNWIELDY
        runs, resting = dict[str, tuple[FenrirLikelihood, Laid]](), dict[int, FilePrior]()

        def completed(schema: Schema, used: set[str]) -> Schema:
            schema.quantities = {x: Estimate(None) for x in shared if x in used}
            schema.text, schema.unwieldy = self._text, unwieldy
            return schema

        for name, (schema, before, table, families, cells) in drafts.items():
            if before is not None and id(before) not in resting:
                resting[id(before)] = FilePrior(
                    completed(before, {x for part in _parts(before) for x in part.quantities}), shared
                )
            # The first holds every estimate, which so keep the table's order.
            used = {*needs[name], *schema.deviations.quantities} if runs else set(shared)
            prior = ExperimentPrior(completed(schema, used), shared, resting.get(id(before)))
            runs[name] = (
                FenrirLikelihood(prior) if cells is None else ExperimentLikelihood(prior, families, cells),
                table,
            )
            if cells is not None:
                _require_positive(
                    prior.deviations().numpy(force=True)[cells[*table.places.T]],
                    self.study.measurements[name],
                )
        return runs


def _require_positive(deviations: Floats, measurements: list[Measured]) -> None:
    for k in np.flatnonzero(~((deviations > 0) & np.isfinite(deviations)))[:1]:
        raise measurements[k].entry.error(
            "noiseParameters", f"the noise must be positive, but its formula gives {deviations[k]:g}"
        )


def _laid(measurements: list[Measured], columns: list[int]) -> Laid:
    seen, keys = Counter[tuple[float, int]](), []
    for own, column in zip(measurements, columns, strict=True):
        keys.append((own.time, seen[own.time, column]))
        seen[own.time, column] += 1
    rows = {key: k for k, key in enumerate(sorted(set(keys)))}
    places, u = (
        np.array([[rows[key] for key in keys], columns]).T,
        np.full((len(rows), max(columns) + 1), np.nan),
    )
    u[*places.T] = [own.value for own in measurements]
    return Laid(np.array([time for time, _ in rows]), u, places)
