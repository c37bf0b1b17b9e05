"""Pictures of a fit. Each draws on the axes that it is given, and returns them.

In place of axes it takes a `Figure`, in which it lays out its own, or None for a new figure from pyplot.
"""

from fenrir_torch.plots.curves import plot_fit, plot_residuals
from fenrir_torch.plots.mismatch import plot_missing_term
from fenrir_torch.plots.search import plot_stages, plot_starts
from fenrir_torch.plots.uncertainty import plot_pairs, plot_profiles

__all__ = [
    "plot_fit",
    "plot_missing_term",
    "plot_pairs",
    "plot_profiles",
    "plot_residuals",
    "plot_stages",
    "plot_starts",
]
