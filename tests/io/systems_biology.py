"""A small SBML model and PEtab problem: A → B at the rate k, in a compartment of size 2."""

import numpy as np

MATH = '<math xmlns="http://www.w3.org/1998/Math/MathML">{}</math>'
TIME = '<csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">t</csymbol>'
LAW = "<apply><times/><ci>cell</ci><ci>k</ci><ci>A</ci></apply>"
T = np.arange(0.5, 6.1, 0.5)


def sbml(more="", law=LAW, root="", constant="true"):
    species = "".join(
        f'<species id="{name}" compartment="cell" initialConcentration="{value}" '
        'hasOnlySubstanceUnits="false" boundaryCondition="false" constant="false"/>'
        for name, value in (("A", 3), ("B", 0))
    )
    return f"""<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2" {root}>
<model id="conversion">
<listOfCompartments><compartment id="cell" size="2" constant="{constant}"/></listOfCompartments>
<listOfSpecies>{species}</listOfSpecies>
<listOfParameters>
<parameter id="k" value="0.5" constant="false"/><parameter id="t" value="7" constant="false"/>
</listOfParameters>
<listOfReactions><reaction id="J" reversible="false">
<listOfReactants><speciesReference species="A" stoichiometry="1" constant="true"/></listOfReactants>
<listOfProducts><speciesReference species="B" stoichiometry="1" constant="true"/></listOfProducts>
<kineticLaw>{MATH.format(law)}</kineticLaw>
</reaction></listOfReactions>
{more}
</model></sbml>"""


def event(trigger, inside="", **assignments):
    sets = "".join(
        f'<eventAssignment variable="{k}">{MATH.format(x)}</eventAssignment>' for k, x in assignments.items()
    )
    return (
        '<event useValuesFromTriggerTime="true"><trigger initialValue="true" persistent="true">'
        f"{MATH.format(trigger)}</trigger>{inside}<listOfEventAssignments>{sets}</listOfEventAssignments></event>"
    )


def made(t, dose, k=0.7, scale=40.0):
    return scale * dose * -np.expm1(-k * t)


DOSES = {"low": 1.0, "high": 4.0}
DATA = {name: made(T, x) + np.random.default_rng(int(x)).normal(0, 2, len(T)) for name, x in DOSES.items()}


def write_problem(folder, **changed):
    """Of version 1. The keywords replace tables."""
    rows = [
        f"seen,{name},{t},{u:.17g},scale,sd"
        for name, own in DATA.items()
        for t, u in zip(T, own, strict=True)
    ]
    tables = {
        "conditions": "conditionId,A\nlow,1\nhigh,4",
        "observables": "observableId,observableFormula,noiseFormula\n"
        "seen,observableParameter1_seen*B,noiseParameter1_seen",
        "parameters": "parameterId,parameterScale,lowerBound,upperBound,nominalValue,estimate\n"
        "k,log10,1e-4,1e3,0.5,1\nscale,log10,1e-3,1e5,30,1\nsd,log10,1e-3,1e3,1.5,1",
        "measurements": "\n".join(
            [
                "observableId,simulationConditionId,time,measurement,observableParameters,noiseParameters",
                *rows,
            ]
        ),
    }
    for name, text in tables.items():
        change = changed.get(name, text)
        text = text.replace(*change) if isinstance(change, tuple) else change
        (folder / f"{name}.tsv").write_text(text.replace(",", "\t") + "\n", "utf-8")
    (folder / "model.xml").write_text(changed.get("model", sbml()), "utf-8")
    lists = ", ".join(f"{name[:-1]}_files: [{name}.tsv]" for name in tables if name != "parameters")
    index = "format_version: 1\nparameter_file: parameters.tsv\n"
    index += f"problems: [{{sbml_files: [model.xml], {lists}}}]\n"
    (folder / "problem.yaml").write_text(index.replace(*changed.get("index", ("", ""))), "utf-8")
    return folder / "problem.yaml"
