"""A recording is either right or refused."""

import math
import warnings
from contextlib import suppress

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from translated import programs

from fenrir_torch.compiled.tracing.recording import Unsupported, record

T = torch.tensor(0.5, dtype=torch.float64)
Y = torch.tensor([0.3, -0.8], dtype=torch.float64)


class Reversal(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return x

    @staticmethod
    def backward(ctx, bar):
        return -bar


def caught(t, y):
    with suppress(BaseException):
        return y if y[0] > 0 else -y
    return y


def without_gradient(t, y):
    with torch.no_grad():
        return y.exp()


def into_single_precision(t, y):
    dy = torch.zeros(2)
    dy[0] = y[1]
    return dy


def into_detached_memory(t, y):
    dy = torch.zeros(2, dtype=y.dtype)
    dy.detach()[0] = y[1]
    return dy


def into_broadcast_memory(t, y):
    k = torch.ones(1, dtype=y.dtype)
    wide, _ = torch.broadcast_tensors(k, y)
    k += 1
    return wide * y


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize(
    ("field", "name"),
    [
        (lambda t, y: y if t > 1 else -y, "__bool__"),
        (lambda t, y: y * max(y[0], 0), "__bool__"),
        (caught, "__bool__"),
        (lambda t, y: y * t.item(), "item"),
        (lambda t, y: y * math.sin(t), "__float__"),
        (lambda t, y: y * int(t), "__int__"),
        (lambda t, y: y * [1, 2][t.long()], "__index__"),
        (lambda t, y: y * y.tolist()[0], "tolist"),
        (lambda t, y: torch.from_numpy(y.numpy()), "numpy"),
        (lambda t, y: y * np.asarray(y)[0], "__array__"),
        (lambda t, y: y * torch.equal(y, Y), "equal"),
        (lambda t, y: torch.tensor([y[1], y[0]]), "tensor"),
        (lambda t, y: torch.as_tensor([y[1], y[0]]), "as_tensor"),
        (lambda t, y: y.new_tensor([y[1], y[0]]), "new_tensor"),
        (lambda t, y: torch.DoubleTensor([y[1], y[0]]), "__index__|__float__"),
        (lambda t, y: y.data, "data"),
        (lambda t, y: y.detach(), "detach"),
        (lambda t, y: y * len(y.nonzero()), "nonzero"),
        (lambda t, y: Reversal.apply(y), "autograd.Function"),
        (without_gradient, "exp under no_grad"),
        (lambda t, y: y.float().double(), "float, which rounds"),
        (lambda t, y: t * torch.ones(2), "mul, which rounds"),
        (into_single_precision, "__setitem__, which rounds"),
        (into_broadcast_memory, "broadcast"),
        (lambda t, y: y + torch.randn(2), "randn"),
        (lambda t, y: torch.vmap(torch.sin)(y), "vmap"),
    ],
)
def test_escape_is_refused_by_name(field, name, mode):
    with mode(), pytest.raises(Unsupported, match=name):
        record(field, T, Y)


@pytest.mark.parametrize(
    ("field", "name"),
    [
        (lambda t, y: y.lgamma(), "lgamma"),
        (lambda t, y: y.sort().values, "sort"),
        (lambda t, y: y * len(y[y > 0]), "mask or index"),
        (lambda t, y: y * y.max(0).indices, "indices from max"),
        (lambda t, y: y * Y[t.long()], "item|index"),
        (lambda t, y: torch.full_like(y, t), "item"),
        (lambda t, y: torch.full_like(y, Y[0]), "item"),
        (lambda t, y: F.dropout(y), "random"),
        (lambda t, y: (1j * y).real, "complex"),
        (lambda t, y: y * y.view(torch.int64), "view"),
        (lambda t, y: y.round(decimals=1), "round"),
        (lambda t, y: torch.func.grad(lambda x: x.square().sum())(y), "torch.func"),
        (into_detached_memory, "shared"),
        (lambda t, y: y * np.random.default_rng().normal(), "cannot follow"),
    ],
)
def test_operation_without_a_rule_is_refused_every_time(field, name):
    for _ in range(2):
        with pytest.raises(Unsupported, match=name):
            programs(record(field, T, Y), 2, True)


def test_hidden_work_is_refused_even_with_the_key_of_an_honest_field():
    with warnings.catch_warnings(action="ignore"):
        scripted = torch.jit.trace(torch.sin, Y)
    hidden, honest = record(lambda t, y: scripted(y) * y, T, Y), record(lambda t, y: Y * y, T, Y)
    assert hidden.key == honest.key
    programs(honest, 2, True)
    with pytest.raises(Unsupported, match="TorchScript"):
        programs(hidden, 2, True)
    programs(honest, 2, True)


def test_errors_of_the_field_pass_through():
    with pytest.raises(IndexError, match="out of bounds"):
        record(lambda t, y: y[2], T, Y)
    assert torch.overrides._get_current_function_mode() is None


def test_output_is_whatever_the_field_returned():
    recording = record(lambda t, y: [y[1], None], T, Y)
    assert recording.output == [Y[1], None]
    with pytest.raises(TypeError, match="returned a list"):
        programs(recording, 2, True)


class Model:
    def __init__(self):
        self.rate, self.scale, self.order, self.function = Y.clone(), 0.0, torch.tensor([1, 0]), torch.sin

    def __call__(self, t, y):
        return self.function(self.rate * y[self.order]) + self.scale


@pytest.mark.parametrize(
    ("change", "same_key"),
    [
        (lambda model: model.rate.mul_(2), True),
        (lambda model: setattr(model, "rate", Y + 1), True),
        (lambda model: setattr(model, "rate", T), False),
        (lambda model: setattr(model, "scale", 2.0), False),
        (lambda model: setattr(model, "function", torch.cos), False),
        (lambda model: model.order.zero_(), False),
    ],
)
def test_changes_take_effect(change, same_key):
    model = Model()
    before = record(model, T, Y)
    first = programs(before, 2, True)
    change(model)
    after = record(model, T, Y)
    assert (after.key == before.key) == same_key
    assert (programs(after, 2, True) is first) == same_key
    assert torch.equal(after.replay(T, 2 * Y, *after.inputs), model(T, 2 * Y))


def test_work_on_parameters_alone_keeps_its_history():
    raw = torch.tensor([1.5, 2.5], dtype=torch.float64, requires_grad=True)

    def field(t, y):
        dy = raw.lgamma()
        dy[0] += raw.digamma()[1] * y[1]
        return dy

    recording = record(field, T, Y)
    outputs = recording.replay(T, Y, *recording.inputs), field(T, Y)
    torch.testing.assert_close(*(torch.autograd.grad(output.sum(), raw) for output in outputs))


def test_initial_value_read_as_an_attribute_is_not_the_state():
    recording = record(lambda t, y: y.mul_(2) / Y, T, Y)
    assert Y.tolist() == [0.3, -0.8]
    assert recording.replay(T, 2 * Y, *recording.inputs).tolist() == [4, 4]
