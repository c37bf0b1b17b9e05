"""A node for each element of the memory behind real tensors.

Views and writes in place then need no rules: a tensor's strides say which nodes it holds.
"""

import numpy as np
import torch
from torch import Tensor

from fenrir_torch.compiled.tracing.graph import Graph
from fenrir_torch.compiled.tracing.reductions import Nodes


class ShadowMemory:
    """Memory that was never written here holds constants."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._cells: dict[torch.UntypedStorage, Nodes] = {}

    def __contains__(self, tensor: Tensor) -> bool:
        return tensor.untyped_storage() in self._cells

    def read(self, tensor: Tensor) -> Nodes:
        if tensor not in self:
            return self._constants(tensor)
        return self._cells[tensor.untyped_storage()][_positions(tensor)].reshape(tensor.shape)

    def write(self, tensor: Tensor, nodes: Nodes) -> None:
        storage = tensor.untyped_storage()
        size = storage.nbytes() // tensor.element_size()
        if size == tensor.numel():
            self._cells[storage] = np.empty(size, dtype=object)
        elif tensor not in self:
            self._cells[storage] = self._constants(tensor.as_strided((size,), (1,), 0))
        self._cells[storage][_positions(tensor)] = nodes.ravel()

    def _constants(self, tensor: Tensor) -> Nodes:
        nodes = [self._graph.constant(value) for value in tensor.flatten().tolist()]
        return np.array(nodes, dtype=object).reshape(tensor.shape)


def _positions(tensor: Tensor) -> np.ndarray:
    positions = np.array(tensor.storage_offset())
    for size, stride in zip(tensor.shape, tensor.stride(), strict=True):
        positions = positions[..., None] + stride * np.arange(size)
    return positions.ravel()
