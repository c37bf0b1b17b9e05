"""`FenrirModule` for a `Trainer` that is imported from `pytorch_lightning` rather than from `lightning`."""

from pytorch_lightning import LightningModule

from fenrir_torch.fitting.module import SearchHooks

__all__ = ["FenrirModule"]


class PyTorchLightningModule(SearchHooks, LightningModule):
    """The same as `fenrir_torch.FenrirModule`."""


FenrirModule = PyTorchLightningModule
