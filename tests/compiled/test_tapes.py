"""Tapes against torch: values, Jacobians, Taylor coefficients and the adjoints of all three."""

import math
import random

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from translated import programs

from fenrir_torch.compiled.tracing.program import translate
from fenrir_torch.compiled.tracing.recording import record
from fenrir_torch.compiled.tracing.tape import run, run_adjoint


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def execute(tape, program, recording, t, y, seed=None):
    """The outputs, and the gradient of seed · outputs by t, y and the flattened inputs."""
    flat = np.concatenate([np.zeros(0), *(x.detach().numpy().ravel() for x in recording.inputs)])
    arguments = np.concatenate([[float(t)], y.detach().numpy(), flat[program.parameters]])
    values, bars = tape.registers.copy(), np.zeros_like(tape.registers)
    values[: len(arguments)] = arguments
    run(tape, values)
    np.add.at(bars, tape.outputs, 1.0 if seed is None else seed)
    run_adjoint(tape, values, bars)
    assert not bars[len(arguments) :].any()
    by_inputs = np.zeros_like(flat)
    by_inputs[program.parameters] = bars[1 + len(y) : len(arguments)]
    return values[tape.outputs], np.concatenate([bars[: 1 + len(y)], by_inputs])


def gradient(output, leaves):
    output = output + 0 * sum(x.sum() for x in leaves)
    return torch.autograd.grad(output, leaves, create_graph=True)


def jacobian(outputs, x):
    return torch.stack([gradient(output, [x])[0] for output in outputs])


def check(field, y, order=3, jacobian_too=True):
    """Trace at one point, and compare with autograd at another."""
    recording = record(field, tensor(0.1), torch.linspace(0.2, 0.6, len(y), dtype=torch.float64))
    (program,) = programs(recording, order, jacobian_too)
    leaves = [x.detach().clone().requires_grad_() for x in (tensor(0.7), y, *recording.inputs)]
    t, y = leaves[:2]
    f = recording.replay(*leaves).double()
    torch.testing.assert_close(f, field(t.clone(), y.clone()).double(), rtol=0, atol=0)
    derivatives = [y, f]
    for _ in range(order - 1):
        derivatives.append(jacobian(derivatives[-1], t) + jacobian(derivatives[-1], y) @ f)
    first = torch.cat([f, jacobian(f, y).flatten()]) if jacobian_too else f
    for tape, expected in ((program.field, first), (program.taylor, torch.cat(derivatives))):
        seed = np.random.default_rng(0).normal(size=len(expected))
        values, bars = execute(tape, program, recording, t.detach(), y, seed)
        expected_bars = torch.cat([x.flatten() for x in gradient(expected @ torch.from_numpy(seed), leaves)])
        for ours, theirs in ((values, expected), (bars, expected_bars)):
            np.testing.assert_allclose(ours, theirs.detach(), rtol=1e-9, atol=1e-10, equal_nan=False)


Y = tensor([0.3, -0.8, 0.55])
K = tensor([1.3, 0.4, -0.7])
A = tensor([[0.2, -1.0, 0.5], [0.9, 0.1, -0.3], [-0.4, 0.6, 0.8]])
INDEX = torch.tensor([2, 0, 0])

ANYWHERE = """neg exp expm1 exp2 log1p reciprocal square sin cos tan asin acos atan sinh cosh tanh asinh
atanh erf erfc sigmoid abs sign sgn floor ceil round trunc frac relu deg2rad rad2deg"""
POSITIVE = "log log2 log10 sqrt rsqrt acosh"
ACTIVATIONS = "softplus leaky_relu elu selu celu gelu silu mish hardtanh relu6 softsign tanhshrink logsigmoid"
BINARY = """add sub mul div true_divide atan2 hypot maximum minimum max min remainder fmod logaddexp lt le
gt ge eq ne logical_and logical_or logical_xor"""


@pytest.mark.parametrize("name", ANYWHERE.split())
def test_elementary_function(name):
    check(lambda t, y: K * getattr(torch, name)(y), Y)


@pytest.mark.parametrize("name", POSITIVE.split())
def test_function_of_a_positive_number(name):
    check(lambda t, y: K * getattr(torch, name)(y + 2), Y)


@pytest.mark.parametrize("name", ACTIVATIONS.split())
def test_activation(name):
    check(lambda t, y: getattr(F, name)(2 * K * y), Y)


@pytest.mark.parametrize("name", BINARY.split())
def test_binary_function(name):
    check(lambda t, y: y * getattr(torch, name)(3 * y, K * y.roll(1) + t), Y)


def assigned(t, y):
    dy = torch.zeros_like(y)
    dy[..., 0] = K[0] * y[..., 1]
    dy[1:] += y[:2] ** 2
    dy[2] *= t
    return dy


def assigned_to_plain_zeros(t, y):
    dy = torch.zeros(3, dtype=y.dtype)
    tail = dy[1:]
    dy[0] = dy[0] + y[1] * K[0]
    dy[1] += y[0] * y[2]
    dy[2] = K[1]
    dy[2].sub_(t)
    return dy * tail.sum()


def assigned_to_empty(t, y):
    dy, other = torch.empty_like(y), torch.empty(3, dtype=y.dtype)
    dy[0], dy[1], dy[2] = y[1], 2.0, t * y[0]
    other[:] = dy
    return other


def assigned_through_a_view(t, y):
    matrix = A.clone()
    matrix.T[0].add_(y.sin())
    return matrix @ y


def overwritten_input(t, y):
    k = K.clone()
    first = k + y
    k += 1
    return first * (k + y)


def overwritten_state(t, y):
    y += 1
    y[y < 0.5] = 0.0
    y[[0, 2]] = K[:2]
    return F.relu(y + t - 1, inplace=True)


EXPRESSIONS = {
    "identity": lambda t, y: y,
    "constant": lambda t, y: K,
    "time": lambda t, y: t.sin().expand(3),
    "scalars": lambda t, y: (1 - y) / 3 + 2 / y - np.float64(2) * y + torch.add(y, K, alpha=2),
    "powers": lambda t, y: y**0 + y**1 + y**3 + y**-2 + y**7.0 + (y + 1) ** 2.5 + 2**y + (y + 1) ** (K * t),
    "free exponent": lambda t, y: (y + 1) ** K + K.abs() ** y,
    "clamp": lambda t, y: y.clamp(-0.5, 0.4) + y.clamp(min=K) + y.clamp_max(0) + y.clip(max=t - 0.3),
    "where": lambda t, y: torch.where((y > 0) & ~(y > 0.5) | (t < 0), y**2, K) + torch.where(y < 0, 1.0, y),
    "masks": lambda t, y: y * (y > 0).float() + y * (t > 0.5) + y.masked_fill(y < 0, 2.0) * (y > 0).sum(),
    "single precision pulse": lambda t, y: y * (0.3 * (t > 0.5)) + torch.where(t < 1, 0.1, 0.0),
    "integers": lambda t, y: y * (4 * y).long() + y * (3 * y).bool() + y * (y > 0).any() + y * (y > 0).all(),
    "finite": lambda t, y: y * y.isfinite(),
    "rounded division": lambda t, y: y * torch.div(y, 0.07, rounding_mode="trunc") + t % 0.3,
    "indexing": lambda t, y: y[INDEX] * y[[1, 2, 0]] + y[np.array([1, 1, 0])] + y[None, ::2].sum() + y[-1],
    "fixed mask": lambda t, y: y * y[K > 0].prod() + y.index_select(0, INDEX) + y.gather(0, INDEX),
    "unpacking": lambda t, y: torch.stack([a * b for a, b in zip(y, reversed(y), strict=True)]),
    "split": lambda t, y: torch.cat(y.split([1, 2])[::-1]) * torch.hstack(y.chunk(3)) * y.flip(0),
    "pad": lambda t, y: F.pad(y, (1, 1), value=2.0).diff(n=2) * F.pad(y, (1, -1)),
    "pad modes": lambda t, y: sum(
        F.pad(y[None], (1, 1), x)[0, 2:] for x in ("reflect", "replicate", "circular")
    ),
    "reshape": lambda t, y: (A * y).T.reshape(-1)[2:5] + y.repeat(2).view(3, 2).mT[0] + y.expand(2, 3).sum(0),
    "diagonals": lambda t, y: (y.diag() @ A).diag() + (A * y).tril().sum(1) + (A * y).trace(),
    "reductions": lambda t, y: y.cumsum(0) * y.mean() + y.cumprod(-1) * y.prod() + (A * y).mean(0, True)[0],
    "extremes": lambda t, y: (
        y.max() * (A * y).min(1).values + (A * y).amax(0) * y.min() + (A * y).amin((0, 1))
    ),
    "norms": lambda t, y: y / y.norm() + y.norm(1) + (A * y).norm(3, dim=1) + torch.linalg.norm(y, math.inf),
    "softmax": lambda t, y: y.softmax(-1) * (A * y).log_softmax(0)[1] + (A * y).logsumexp(1),
    "products": lambda t, y: A @ y + y @ A + y.dot(K) + torch.outer(y, y) @ K + torch.linalg.cross(y, K),
    "einsum": lambda t, y: torch.einsum("i,ij,jk,k->k", y, A, A, y) + torch.addmv(y, A, y, beta=2, alpha=3),
    "linear": lambda t, y: F.linear(F.linear(y, A, K).tanh()[None], A, y)[0] + F.gelu(y, approximate="tanh"),
    "fused": lambda t, y: torch.addcmul(y, y, K, value=2) + torch.addcdiv(y, K, y) + torch.lerp(y, K, t),
    "fluxes": lambda t, y: torch.zeros_like(y).index_add(0, INDEX, y * K),
    "templates": lambda t, y: torch.linalg.inv(A.to(y)) @ y + y.new_tensor([1, 2, 3]) * torch.ones_like(y),
    "metadata": lambda t, y: y.double().contiguous() * len(y) * y.shape[-1] / y.ndim + torch.as_tensor(y),
    **{
        field.__name__: field
        for field in (
            assigned,
            assigned_to_plain_zeros,
            assigned_to_empty,
            assigned_through_a_view,
            overwritten_input,
            overwritten_state,
        )
    },
}


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_expression(name):
    check(EXPRESSIONS[name], Y)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("field", [assigned, assigned_to_plain_zeros, EXPRESSIONS["linear"]])
def test_tracing_needs_no_gradients(mode, field):
    with mode():
        recording = record(lambda t, y: field(t, y) * len(mode.__name__), tensor(0.1), Y)
        (program,) = programs(recording, 1, False)
    values, _ = execute(program.field, program, recording, 0.7, K)
    np.testing.assert_allclose(values, field(tensor(0.7), K) * len(mode.__name__))


ZEROS = tensor([0.0, 0.0, 0.0])
KINKS = {
    "abs": torch.abs,
    "relu": torch.relu,
    "leaky_relu": F.leaky_relu,
    "elu": lambda y: F.elu(y, 0.3),
    "hardtanh": lambda y: F.hardtanh(y, 0.0, 1.0),
    "clamp": lambda y: y.clamp(min=0) + 2 * y.clamp(max=0) + 4 * y.clamp(0, 1),
    "clamp by tensors": lambda y: y.clamp(min=ZEROS) + 2 * y.clamp(ZEROS - 1, ZEROS),
    "maximum": lambda y: torch.maximum(y, ZEROS) + 3 * torch.minimum(y, y.flip(0)),
    "max": lambda y: K * y.max() + y.amin(0),
    "max along": lambda y: K * y.max(0).values + y.min(0).values,
    "norm": lambda y: K * y.norm() + y.norm(1),
    "powers": lambda y: y**2 + y**1 + y**0 + y.prod(),
    "logaddexp": lambda y: torch.logaddexp(y, ZEROS),
}


@pytest.mark.parametrize("name", KINKS)
def test_derivative_at_a_kink_is_that_of_autograd(name):
    check(lambda t, y: KINKS[name](y), ZEROS, order=1, jacobian_too=False)
    recording = record(lambda t, y: KINKS[name](y), tensor(0.0), Y)
    (program,) = programs(recording, 1, True)
    values, _ = execute(program.field, program, recording, 0.0, ZEROS)
    np.testing.assert_allclose(values[3:], torch.autograd.functional.jacobian(KINKS[name], ZEROS).flatten())


def random_field(rng):
    unary = [torch.sin, torch.tanh, torch.abs, torch.neg, F.softplus, lambda x: x.roll(1), lambda x: A @ x]
    binary = [
        torch.add,
        torch.sub,
        torch.mul,
        lambda a, b: a / (2 + b**2),
        lambda a, b: torch.where(a > 0.1, a, b),
    ]
    steps = [(rng.choice(unary), rng.choice(binary), rng.randrange(3 + i)) for i in range(8)]

    def field(t, y):
        values = [K, t * K, y]
        for first, second, other in steps:
            values.append(second(first(values[-1]), values[other]))
        return values[-1]

    return field


@pytest.mark.parametrize("seed", range(20))
def test_random_expression(seed):
    check(random_field(random.Random(seed)), Y)


def evaluate(field, y, order):
    recording = record(field, tensor(0.0), y)
    (program,) = programs(recording, order, True)
    return [execute(tape, program, recording, 0.0, y) for tape in (program.field, program.taylor)]


@pytest.mark.parametrize(
    ("field", "start", "derivative"),
    [
        (lambda t, y: y**2, 0.5, lambda k: math.factorial(k) * 0.5 ** (k + 1)),
        (lambda t, y: (-y).exp(), 0.0, lambda k: k and (-1) ** (k - 1) * math.factorial(k - 1)),
        (lambda t, y: 1 + y**2, 0.0, [0, 1, 0, 2, 0, 16, 0, 272, 0].__getitem__),
        (lambda t, y: 2 * t * y, 1.0, [1, 0, 2, 0, 12, 0, 120, 0, 1680].__getitem__),
        (lambda t, y: 0.5 / y, 1.0, lambda k: math.prod(0.5 - j for j in range(k))),
        (lambda t, y: y**1.5, 1.0, lambda k: math.factorial(k + 1) / 2**k),
    ],
)
def test_derivatives_of_the_solution_match_closed_forms(field, start, derivative):
    _, (values, _) = evaluate(field, tensor([start]), 8)
    np.testing.assert_allclose(values, [derivative(k) for k in range(9)], rtol=1e-12, atol=1e-12)


def test_unselected_branch_does_not_leak():
    guarded = evaluate(lambda t, y: torch.where(y > 0, (K * y).log() / 0, K * y**2), -Y.abs(), 4)
    plain = evaluate(lambda t, y: K * y**2, -Y.abs(), 4)
    for ours, expected in zip(guarded, plain, strict=True):
        np.testing.assert_allclose(np.concatenate(ours), np.concatenate(expected), equal_nan=False)


@pytest.mark.parametrize("exponent", [1.5, 2.0, 2.5, 4.0])
def test_hill_term_that_stays_at_zero_does_not_depend_on_its_parameters(exponent):
    half, p = tensor(0.7), tensor(exponent)
    for values, bars in evaluate(lambda t, y: (y / half) ** p / (1 + (y / half) ** p) - y, tensor([0.0]), 5):
        assert np.isfinite(values).all()
        assert not bars[2:].any()


def test_free_exponent_at_zero_has_the_derivatives_that_exist():
    p, q = tensor(2.0), tensor(4.5)
    _, (values, _) = evaluate(lambda t, y: 1 + y**p, tensor([0.0]), 7)
    np.testing.assert_allclose(values, [0, 1, 0, 2, 0, 16, 0, 272])
    _, (values, bars) = evaluate(lambda t, y: 1 + y**q, tensor([0.0]), 4)
    np.testing.assert_array_equal(values, [0, 1, 0, 0, 0])
    np.testing.assert_array_equal(bars, [0, 1, 0])


def test_deep_graph_needs_no_recursion():
    def field(t, y):
        for _ in range(1500):
            y = y.sin()
        return y

    check(field, tensor([0.5]), order=1)


def test_members_of_a_batch_share_tapes_and_have_their_own_parameters():
    rates = torch.linspace(1, 2, 6, dtype=torch.float64).reshape(2, 3)

    def field(t, y):
        dy = torch.zeros(y.shape, dtype=y.dtype)
        dy[..., 0] = rates * y[..., 1]
        return dy + (y @ A).tanh()

    y = torch.linspace(-1, 1, 18, dtype=torch.float64).reshape(2, 3, 3)
    recording = record(field, tensor(0.0), y)
    batch = programs(recording, 2, False)
    assert len({id(program.taylor) for program in batch}) == 1
    for program, state, expected in zip(batch, y.view(6, 3), field(0, y).view(6, 3), strict=True):
        np.testing.assert_allclose(execute(program.field, program, recording, 0.0, state)[0], expected)


def test_member_that_reads_another_is_an_error():
    with pytest.raises(ValueError, match="member 0 of the batch depends on the state of member 1"):
        programs(record(lambda t, y: y / y.sum(), tensor(0.0), A), 2, True)


def test_only_a_vector_field_needs_one_output_for_each_state():
    recording = record(lambda t, y: y[..., :2] / y[..., 2:], tensor(0.0), A)
    assert [len(member.function.outputs) for member in translate(recording).translation.members] == [2, 2, 2]
    with pytest.raises(ValueError, match=r"shape \(3, 2\) for y of shape \(3, 3\)"):
        programs(recording, 2, True)


def test_result_can_be_written_with_out():
    def field(t, y):
        dy = torch.ones(4, dtype=y.dtype)
        torch.mul(y, K, out=dy[1:])
        return dy[:3]

    (values, _), _ = evaluate(field, Y, 1)
    np.testing.assert_allclose(values[:3], field(0, Y))
