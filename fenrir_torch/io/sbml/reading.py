"""From an SBML file's text to its `Network`. What is not supported is refused by name."""

from collections.abc import Mapping
from typing import Any

from fenrir_torch.errors import warn
from fenrir_torch.io.model_files.expressions import Expression, nearest
from fenrir_torch.io.sbml.document import library, read_document
from fenrir_torch.io.sbml.mathematics import ONE, named, number, of
from fenrir_torch.io.sbml.mathml import MathReader
from fenrir_torch.io.sbml.network import Network, Species, Trigger, internal


def read_network(text: str, source: str) -> Network:
    document = read_document(text, source)
    return _NetworkReader(document.getModel(), source).read()


class _NetworkReader:
    def __init__(self, model: Any, source: str) -> None:
        self.model, self.math = model, MathReader(library(), model)
        self.network = Network(source, model.getName() or model.getId())

    def read(self) -> Network:
        model, network = self.model, self.network
        for own in model.getListOfCompartments():
            name = self.declare(own, own.getSize() if own.isSetSize() else None)
            if own.getSpatialDimensionsAsDouble() == 0 and not own.isSetSize():
                network.points.add(name)
        for own in model.getListOfSpecies():
            self.species(own)
        for own in model.getListOfParameters():
            self.declare(own, own.getValue() if own.isSetValue() else None)
        for own in model.getListOfReactions():
            self.reaction(own)
        for own in model.getListOfInitialAssignments():
            self.assignment(network.initial, own, own.getSymbol())
        for own in model.getListOfRules():
            if own.isAlgebraic():
                raise self.error(own, "algebraic rules are not supported")
            self.assignment(network.rates if own.isRate() else network.assigned, own, own.getVariable())
        for own in model.getListOfEvents():
            self.event(own)
        targets = {*network.initial, *network.rates, *(x for own in network.events for x in own.assignments)}
        for name in sorted(targets & network.assigned.keys()):
            raise ValueError(f"{network.source}: {name} has an assignment rule, so nothing else may set it")
        if model.getNumConstraints():
            warn(f"{network.source} has constraints, which are not checked.", UserWarning)
        return network

    def error(self, element: Any, message: str) -> ValueError:
        return ValueError(f"{self.network.source}, line {element.getLine()}: {message}")

    def declare(self, element: Any, value: float | None) -> str:
        if (name := internal(element.getId())) in self.network.values or name in self.network.laws:
            raise self.error(element, f"the id {name!r} is used twice")
        self.network.values[name] = value
        return name

    def known(self, element: Any, identifier: str, among: Mapping[str, Any], kind: str) -> str:
        if (name := internal(identifier)) not in among:
            raise self.error(element, f"there is no {kind} {identifier[:50]!r}{nearest(name, among)}")
        return name

    def formula(self, element: Any, local: Mapping[str, str] | None = None) -> Expression:
        try:
            return self.math.read(element.getMath(), local)
        except ValueError as error:
            raise self.error(element, str(error)) from None

    def assignment(self, into: dict[str, Expression], element: Any, target: str) -> None:
        if element.isSetMath():  # without, it has no effect
            if (name := self.known(element, target, self.network.values, "symbol")) in into:
                raise self.error(element, f"{name} is set twice")
            into[name] = self.formula(element)

    def species(self, own: Any) -> None:
        compartment = self.known(own, own.getCompartment(), self.network.values, "compartment")
        value = own.getInitialConcentration() if own.isSetInitialConcentration() else None
        name = self.declare(own, own.getInitialAmount() if own.isSetInitialAmount() else value)
        point, factor = (
            compartment in self.network.points,
            own.getConversionFactor() or self.model.getConversionFactor(),
        )
        self.network.species[name] = Species(
            compartment,
            is_amount=own.getHasOnlySubstanceUnits() or point,
            given_as_amount=own.isSetInitialAmount() or point,
            reacts=not (own.getBoundaryCondition() or own.getConstant()),
            factor=internal(factor) if factor else None,
        )

    def reaction(self, own: Any) -> None:
        network, law = self.network, own.getKineticLaw()
        if own.isSetFast() and own.getFast():
            raise self.error(own, f"fast reactions, such as {own.getId()}, are not supported")
        del network.values[name := self.declare(own, None)]
        if law is None or not law.isSetMath():
            raise self.error(own, f"the reaction {own.getId()} has no kinetic law")
        local = {}
        for parameter in map(law.getParameter, range(law.getNumParameters())):
            label = internal(f"{own.getId()}_{parameter.getId()}")
            while label in network.values or self.model.getElementBySId(label) is not None:
                label += "_"
            local[parameter.getId()] = label
            network.values[label] = parameter.getValue() if parameter.isSetValue() else None
        network.laws[name] = self.formula(law, local)
        for sign, references in (("-", own.getListOfReactants()), ("+", own.getListOfProducts())):
            for reference in references:
                species = self.known(reference, reference.getSpecies(), network.species, "species")
                count = self.stoichiometry(reference)
                if network.species[species].reacts:
                    term = named(name) if count == ONE else of("*", count, named(name))
                    network.flows.setdefault(species, []).append((sign, term))

    def stoichiometry(self, reference: Any) -> Expression:
        if reference.isSetStoichiometryMath():
            return self.formula(reference.getStoichiometryMath())
        value = (
            reference.getStoichiometry()
            if reference.isSetStoichiometry() or self.model.getLevel() < 3
            else None
        )
        if reference.isSetId():
            return named(self.declare(reference, value))
        if value is None:
            raise self.error(reference, f"the stoichiometry of {reference.getSpecies()} has no value")
        return number(value)

    def event(self, own: Any) -> None:
        for part, what in ((own.getDelay(), "a delay"), (own.getPriority(), "a priority")):
            if part is not None and part.isSetMath():
                raise self.error(own, f"events with {what} are not supported")
        if (trigger := own.getTrigger()) is None or not trigger.isSetMath():
            return
        assignments: dict[str, Expression] = {}
        for assignment in own.getListOfEventAssignments():
            self.assignment(assignments, assignment, assignment.getVariable())
        flags = trigger.getInitialValue(), trigger.getPersistent(), own.getUseValuesFromTriggerTime()
        name = own.getId() or f"event {len(self.network.events) + 1}"
        self.network.events.append(Trigger(name, self.formula(trigger), *flags, assignments))
