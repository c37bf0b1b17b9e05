"""Conditioning on the linearised ODE at one node, and its adjoint.

The d rows are taken one by one (see rows.py), but the covariances are read once before them and
changed once after them, by products of matrices.
"""

import math

import numpy as np

from fenrir_torch.compiled.dense import rows, updates
from fenrir_torch.compiled.dense.layout import Size, Stacks, means, row_record
from fenrir_torch.compiled.dense.linalg import add_both_ways, add_dots, clear, copy, downdate, multiply
from fenrir_torch.compiled.jit import inlined
from fenrir_torch.compiled.layout import Model
from fenrir_torch.compiled.pointers import Pointer, at, pointer
from fenrir_torch.compiled.routines import evaluate, evaluate_adjoint, output, output_adjoint
from fenrir_torch.compiled.simd import LANES, load, store

_LARGE = 1e50  # a running product beyond this is moved to a sum of logarithms


@inlined
def set_ode_rows(model: Model, registers: Pointer, unit: float, c: Pointer, size: Size) -> None:
    """The rows of E₁ᵀ − τ J E₀ᵀ, of which only J changes."""
    d, outputs = size.d, model.field.tape.outputs
    for i in range(d if model.jacobian else 0):
        for m in range(d):
            c[i * size.ld + m] = -unit * registers[outputs[np.uint64(d + i * d + m)]]


@inlined
def condition_on_ode(
    model: Model, t: float, unit: float, state: Pointer, node: Pointer, stacks: Stacks, size: Size
) -> float:
    """Returns the rows' share of the objective. Leaves the covariances to `update_covariances`."""
    d, ld, field, last = size.d, size.ld, model.field, size.blocks - 1
    mean, point = at(state, last * size.block), at(node, last * size.head)
    evaluate(field, t, mean, d)
    set_ode_rows(model, pointer(field.registers), unit, stacks.c, size)
    for b in range(size.blocks):
        product, matrix = stacks.rest if b else stacks.joint, at(state, b * size.block + ld)
        multiply(product, stacks.c, ld, 1, matrix, d, d * model.jacobian, ld)
    nll, excess = 0.0, 0.0  # 1 + excess = Π (1 + γ/s)
    for i in range(d):
        v = unit * output(field, i) - mean[d + i]
        for m in range(d):  # earlier rows have moved the mean off the linearisation point
            v += stacks.c[i * ld + m] * (point[m] - mean[m])
        if model.paired:
            quadratic, ratio = rows.update_pair(state, mean, i, v, node, stacks, size)
            nll += quadratic
            excess += ratio * (1 + excess)
            if excess > _LARGE or i == d - 1:
                nll, excess = nll - 0.5 * math.log1p(excess), 0.0
        else:
            s = rows.update_single(state, i, v, node, stacks, size)
            if model.scoring or math.isnan(s):
                nll += updates.surprise(v, s)
    copy(at(node, size.registers), pointer(field.registers), len(field.registers))
    return nll


@inlined
def update_covariances(state: Pointer, count: int, node: Pointer, stacks: Stacks, size: Size) -> None:
    """P −= Σ j aᵀ and Δ −= Σ (ω aᵀ + k gᵀ) over `count` rows. Also fills in what `predict` left out."""
    ld, recorded = size.ld, at(node, size.rows)
    downdate(at(state, ld), stacks.j, recorded, size.blocks * ld, count, ld)
    if size.blocks == 2:
        downdate(at(state, size.block + ld), stacks.omega_k, recorded, ld, 2 * count, ld)


@inlined
def condition_on_ode_adjoint(
    model: Model,
    unit: float,
    state_bar: Pointer,
    node: Pointer,
    point_bar: Pointer,
    stacks: Stacks,
    size: Size,
) -> None:
    d, ld, field, last = size.d, size.ld, model.field, size.blocks - 1
    mean_bar, point = at(state_bar, last * size.block), at(node, last * size.head)
    mean, registers = means(node, size)[last], at(node, size.registers)
    set_ode_rows(model, registers, unit, stacks.c, size)
    for i in range(d):
        rows.restore_gains(i, node, stacks, size)
    multiply(stacks.joint, stacks.j, ld, 1, at(state_bar, ld), d, d * (size.q + 1), ld)
    if model.paired:
        multiply(stacks.rest, stacks.omega_k, ld, 1, at(mean_bar, ld), 2 * d, d * (size.q + 1), ld)
    clear(point_bar, size.width)
    for i in range(d - 1, -1, -1):
        if model.paired:
            v_bar = rows.update_pair_adjoint(state_bar, mean_bar, i, node, stacks, size)
        else:
            scalars = row_record(node, i, size)[1]
            v_bar, s_bar = updates.surprise_adjoint(scalars[1], scalars[0]) if model.scoring else (0.0, 0.0)
            v_bar += rows.update_single_adjoint(state_bar, i, s_bar, node, stacks, size)
        c, c_bar = at(stacks.c, i * ld), at(stacks.c_bar, i * ld)
        for r in range(0, size.width, LANES):
            store(mean_bar, r, load(mean_bar, r) - v_bar * load(c, r))
            store(point_bar, r, load(point_bar, r) + v_bar * load(c, r))
            store(c_bar, r, load(c_bar, r) + v_bar * (load(point, r) - load(mean, r)))
        output_adjoint(field, i, unit * v_bar)
    for b in range(size.blocks):
        bars = stacks.g_bar if b else stacks.a_bar
        if model.jacobian:
            add_dots(stacks.c_bar, at(bars, d * ld), at(node, b * size.head + ld), d, ld)
            # Rounded up to whole tiles, this reaches the first ā or ḡ, but only copies them onto themselves.
            multiply(bars, stacks.c, 1, ld, at(bars, d * ld), d, d, ld)
        add_both_ways(at(state_bar, b * size.block + ld), bars, size.width, ld)
    for i in range(d if model.jacobian else 0):
        for m in range(d):
            output_adjoint(field, d + i * d + m, -unit * stacks.c_bar[i * ld + m])
    evaluate_adjoint(field, registers, mean_bar, d)
    for m in range(d):
        mean_bar[m] += point_bar[m]
