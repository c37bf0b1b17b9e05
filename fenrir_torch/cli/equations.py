"""A model's equations, as they were written."""

import inspect
import textwrap

from fenrir_torch.io.model_files.file_prior import FilePrior
from fenrir_torch.io.model_files.outline import read_outline
from fenrir_torch.io.model_files.schema import Schema
from fenrir_torch.io.model_files.writing import written
from fenrir_torch.prior import PhysicsPrior

_SECTIONS = ("equations", "definitions", "observed")
_LONGEST = 20_000  # steps, beyond which nobody would read them
_METHODS = ("acceleration", "vector_field", "observable")


def equations_of(prior: PhysicsPrior) -> str | None:
    """Those of a model file or a ready-made model, or else the code of its methods."""
    if isinstance(prior, FilePrior):
        if prior.source_text.lstrip().startswith("<"):
            return _translated(prior.schema)
        sections = read_outline(
            prior.source_text.replace("\xa0", " ").replace("\t", "    "), "model"
        ).mapping()
        formulas = (
            own.content for key in _SECTIONS if (own := sections.get(key)) and isinstance(own.content, dict)
        )
        return "\n\n".join("\n".join(f"{name} = {x.content}" for name, x in own.items()) for own in formulas)
    if type(prior).__module__.startswith("fenrir_torch.models."):
        return inspect.getdoc(type(prior))
    methods = (getattr(type(prior), name, None) for name in _METHODS)
    try:
        code = [inspect.getsource(x) for x in methods if x and not x.__module__.startswith("fenrir_torch.")]
    except (OSError, TypeError):
        return None
    return "\n".join(map(textwrap.dedent, code)) or None


def _translated(schema: Schema) -> str | None:
    """The rates that an SBML model comes to."""
    rates = [(f"{name}'", own) for name, own in zip(schema.states, schema.slopes.results, strict=True)]
    parts = [own for own in (rates, schema.slopes.definitions) if own]
    if sum(len(formula) for own in parts for _, formula in own) > _LONGEST:
        return None
    return "\n\n".join("\n".join(f"{name} = {written(formula)}" for name, formula in own) for own in parts)
