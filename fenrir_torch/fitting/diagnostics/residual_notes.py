"""What a fit's residuals say against it, and which equation is to blame."""

from typing import NamedTuple

from fenrir_torch.fitting.diagnostics.precision import Precision
from fenrir_torch.fitting.record import UNBOUNDED, Suspect
from fenrir_torch.fitting.search.attempts import MISMATCH, Search
from fenrir_torch.fitting.search.kicks import collapse
from fenrir_torch.fitting.search.noise import quality
from fenrir_torch.fitting.search.stages import State
from fenrir_torch.prior import PhysicsPrior

_CORRELATED = 1.9  # deviations, which independent noise exceeds in 3% of fits
_CLOSE = 2.0  # nats between two suspects


class Finding(NamedTuple):
    text: str
    systematic: bool = True  # a missing term could be the cause


def finding(search: Search, state: State, precision: Precision, mismatch: float) -> Finding | None:
    strays = search.target.strays
    if state.noiseless:
        return Finding(
            "The data have no more noise than the solver has error, in about the tenth digit. The noise "
            "variance and the standard errors show only that error.",
            False,
        )
    if collapse(state.objective, state.x):
        return Finding(
            f"{UNBOUNDED}, and the process noise accounts for all the scatter. The initial value then "
            "matches the first measurement exactly, so its error is too small and the NLL has no least "
            "value. To compare fits, give the noise's variance or the initial value.",
            False,
        )
    if mismatch > MISMATCH:
        return Finding(
            f"Model mismatch: letting the states stray from the ODE predicts the data {mismatch:.1f} nats "
            "better. The residuals are not independent noise, so the standard errors are likely too small."
        )
    # "Poor" also stands for "not judged".
    doubted = not (state.follows_data or strays) and search.optima()[0][0].residuals == "poor"
    if doubted and quality(state.objective, state.x) == "poor":
        return Finding(
            "Poor fit: the residuals are strongly correlated, or over half of the data's variance. Unless "
            "the noise is that large, the model is wrong or the search has missed the optimum."
        )
    if (regression := precision.regression) is None:
        return None
    if not any(x.density.counts for run in search.target.runs for x in run.noise.families) and (
        outlier := regression.outlier()
    ):
        cause = (
            "It is an outlier, or a larger kick than the process noise allows for."
            if strays
            else "Unless that value is an outlier or the noise is uneven, the fit has misplaced a sharp "
            "feature and missed the optimum."
        )
        return Finding(
            f"One of the residuals, at t={outlier[0]:.10g}, is {outlier[1]:.2g} noise deviations. {cause}",
            False,
        )
    correlation, excess = regression.correlation()
    if excess <= _CORRELATED:
        return None
    return Finding(
        f"Correlated residuals: each goes with the next (by {correlation:.2g}) more than independent noise "
        "would. The model may miss something, and the intervals are then too narrow."
    )


def diagnosis(found: tuple[Suspect, ...], prior: PhysicsPrior, states: int) -> str:
    """To follow a finding. Empty if no equation's straying explains the data much better."""
    if (best := found[0]).gain <= MISMATCH:
        return ""
    rivals = [own.name for own in found[1:] if best.gain - own.gain < _CLOSE]
    start = f"{best.variance:.2g}"
    if hasattr(prior, "source_text") and not prior.source_text.lstrip().startswith("<"):
        setting = f"add process_noise: {{{best.name}: {{start: {start}}}}} to the model file"
    else:
        entries = ["0"] * states
        entries[best.state] = f"Param({start}, lower=0)"
        setting = f"give the model process_noise=[{', '.join(entries)}]"
    doubt = f", though that of {' or '.join(rivals[:3])} does almost as well" * bool(rivals)
    return (
        f" The equation of {best.name} is the likeliest to miss something: letting it stray gains "
        f"{best.gain:.1f} nats{doubt}. To allow for that, {setting}."
    )
