"""A program gives torch's own values and gradients."""

import math

import mpmath
import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st

from tests.support import close
from torchpf._compiler import ProgramCache, Unsupported
from torchpf._compiler.ir import graph, schedule
from torchpf._compiler.trace import recipes


def traced(function, arguments, shared=()):
    compiled = ProgramCache(lambda constants, *own: (function(*own, *constants),))
    return compiled.bind(tuple(shared), arguments, lambda: [x[:2] for x in arguments])


def compare(function, arguments, shared=(), tolerance=1e-12):
    arguments, shared = ([x.clone().requires_grad_() for x in tensors] for tensors in (arguments, shared))
    (found,), expected = traced(function, arguments, shared)(*arguments), function(*arguments, *shared)
    assert found.dtype == expected.dtype
    close(found, expected, tolerance)
    if expected.requires_grad:
        seed = torch.randn_like(expected)
        both = (torch.autograd.grad(x, arguments + shared, seed, materialize_grads=True) for x in (found, expected))
        for own, theirs in zip(*both, strict=True):
            close(own, theirs, tolerance)


def in_place(x):
    y = x.clone()
    y[:, 0] = y[:, 1] * 2
    y.mT[:, 1].mul_(x[:, 2]).add_(1)
    y.diagonal(dim1=1, dim2=2).neg_()
    return y.clamp_(max=2).exp_()


def whole(x):
    return (7 * x).long()


def definite(x):
    return x @ x.mT + torch.eye(3)


ACTIVATIONS = "relu relu6 elu selu celu gelu silu mish softplus softsign leaky_relu hardtanh logsigmoid tanhshrink"
OTHERS = "sigmoid square sign reciprocal sinc exp2 neg signbit asinh acosh atanh"
PAIRWISE = "eq ne lt le pow atan2 hypot fmod"
ALONG_AN_AXIS = "sum mean prod amax amin var std cumsum softmax log_softmax logsumexp"
FUNCTIONS = {
    **{name: getattr(torch, name) for name in (*schedule.UNARY, *OTHERS.split()) if name != "float"},
    "digamma": lambda x: x.detach().digamma(),
    **{name: getattr(F, name) for name in ACTIVATIONS.split()},
    **{name: lambda x, name=name: getattr(torch, name)(x, x.mT.round() + 0.5) for name in PAIRWISE.split()},
    **{f"power {p}": lambda x, p=p: x**p for p in (0, 1, 3, -2, 0.5, 1.5, -0.5, 0.3, 40)},
    **{name: lambda x, name=name: getattr(x, name)(-2) for name in ALONG_AN_AXIS.split()},
    "arithmetic": lambda x: (1 - x) / (2 + x * x) - 3 * x.mT + 2**x,
    "remainder": lambda x: x % 0.3 + x % -0.4,
    "floor division": lambda x: x.detach() // 0.3 + x.detach() // -0.4,
    "remainder of a number": lambda x: 1 % x.detach() + 7 % (whole(x).abs() + 1),
    "integer division": lambda x: whole(x) // 3 + 20 // (whole(x) * 2 + 1) + whole(x).div(-2, rounding_mode="trunc"),
    "sgn": lambda x: x.sgn() * x,
    "normal tails": lambda x: torch.special.log_ndtr(30 * x) + torch.special.erfcx(20 * x.abs() - 2),
    "fmax": lambda x: torch.fmax(x, 2 * x.mT) + torch.fmin(x.detach().log(), x) + torch.fmax(x, x.detach().log()),
    "determinants": lambda x: x.det() + x.mT.sin().det() + x.mT.slogdet()[1] * x.detach().slogdet()[0],
    "a singular determinant": lambda x: (x.detach() * torch.tensor([0, 1, 1])).det(),
    "casts in reductions": lambda x: sum(f(3 * x.detach(), -1, dtype=torch.int64) for f in (torch.sum, torch.prod)),
    "extremes of NaN": lambda x: x.log().argmax(-1) + 3 * x.log().argmin(1) + 9 * x.log().max(-1).indices,
    "logic": lambda x: torch.where(((x > 0) & ~(x.mT >= 0.5)) | ((x < -1) ^ (x <= 0)), x, -x * x),
    "any and all": lambda x: (x > 0).any(-1) & (x > -1).all(1),
    "clamp": lambda x: x.clamp(-0.3, 0.5) + torch.maximum(x, x.mT * 2) + x.minimum(x.flip(1) / 2),
    "finite": lambda x: x.log().nan_to_num(3.0).detach() + x.log().isfinite(),
    "integers": lambda x: (x * 3).long() + 1,
    "norms": lambda x: x.norm(dim=-1) + F.normalize(x, dim=1)[:, 0] + x.norm(1, dim=1),
    "layer norm": lambda x: F.layer_norm(x, (3,)),
    "moves": lambda x: torch.cat([x.flip(1).roll(1, 2).tril(), x[:, [2, 2, 0]], F.pad(x[:, :1], (1, -1))], 1),
    "stacks": lambda x: torch.stack(x.unbind(-1)[::-1], 1).repeat(1, 2, 1) + x[:, 0].diag_embed().repeat(1, 2, 1),
    "index_select": lambda x: x.index_select(2, torch.tensor([1, 1, 0])),
    "in place": in_place,
    "products": lambda x: torch.einsum("bij,bkj->bik", x, x) @ x + torch.linalg.cross(x, x.mT),
    "cholesky": lambda x: torch.linalg.cholesky_ex(definite(x))[0],
    "no cholesky": lambda x: torch.linalg.cholesky_ex((x + x.mT).detach() + 2 * torch.eye(3))[1].long(),
    "solve": lambda x: torch.linalg.solve_triangular(definite(x).triu(), x, upper=True, left=False),
    "pivoting": lambda x: torch.linalg.solve(x, x.sin()) + torch.linalg.solve(x, x.cos(), left=False) + x.inverse(),
    "matrix_exp": lambda x: (x - 40 * x.mT @ x).matrix_exp(),
    "extremes": lambda x: x.max(1).values * x.argmin(-1) + x.min(-1).values + x.flatten(1).argmax(1, keepdim=True),
    "a table": lambda x: torch.arange(20.0).view(5, 4).sqrt()[x.long().clamp(-4, 3), x.mT.abs().long() % 4] * x,
    "its own table": lambda x: x.gather(1, (x > 0).long()) + x.scatter(2, x.argmax(2, keepdim=True), x[..., :1] * 2),
    "searchsorted": lambda x: torch.searchsorted(x.detach().abs().cumsum(-1), x.detach()),
    "bucketize": lambda x: sum(torch.bucketize(x.round(), torch.arange(-1.0, 2), right=r) for r in (False, True)),
    "scatters": lambda x: x.slice_scatter(torch.full((len(x), 3, 1), 7e9), 2, 2).select_scatter(x[:, 0] * 0 + 2, 1, 1),
    "detach": lambda x: x * x.detach(),
    "constant": lambda x: torch.ones_like(x),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_operation(name):
    compare(FUNCTIONS[name], [torch.randn(11, 3, 3)], tolerance=1e-10)


def network(x, first, bias, second):
    return F.linear(F.linear(x, first, bias).tanh(), second).sin() @ second


@given(*(st.integers(1, n) for n in (80, 7, 20, 30, 3)), st.sampled_from([torch.float64, torch.float32]))
def test_a_network_of_any_size_on_any_batch_and_threads(batch, rows, width, hidden, threads, dtype):
    torch.manual_seed(0)
    shapes = (batch, rows, width), (hidden, width), (hidden,), (width, hidden)
    x, *weights = (torch.randn(shape, dtype=dtype) / 4 for shape in shapes)
    torch.set_num_threads(threads)
    try:
        compare(network, [x], weights, 1e-11 if dtype == torch.float64 else 1e-4)
    finally:
        torch.set_num_threads(1)


@pytest.mark.parametrize(
    "function",
    [
        lambda x, w: w @ x,
        lambda x, w: (x @ w)[:, 2, 3:5],
        lambda x, w: x @ x.mT + w[0],
        lambda x, w: (x @ w + w[0]) * (x @ w + w) * (x @ w + x[:, :1]) * (x @ w - w[1]) * ((x @ w).flip(1) + 1),
        lambda x, w: x @ w + x.sin() @ w + x @ w.mT,
        lambda x, w: x @ (w * w) + x @ w.tril() + (w @ w).sum(),
        lambda x, w: F.pad(x[..., 1:], (1, 0), value=2.0) @ w,
    ],
)
def test_dense_products_wherever_their_factors_come_from(function):
    compare(function, [torch.randn(37, 13, 13)], [torch.randn(13, 13)], 1e-10)


def test_tanh_is_right_to_a_few_units_in_the_last_place():
    x = torch.cat([torch.logspace(-300, 2, 500), -20 * torch.rand(1500)])
    exact = torch.tensor([float(mpmath.tanh(value)) for value in x.tolist()])
    tanh = traced(torch.tanh, [x])
    assert (tanh(x)[0] / exact - 1).abs().max() < 4 * 2**-52
    close(tanh(torch.tensor([0, math.inf, -math.inf, 1e308, math.nan]))[0], [0, 1, -1, 1, math.nan], 0)


@pytest.mark.parametrize("size", [2, 3])
def test_a_matrix_exponential_keeps_fast_decays_slow_rates_and_large_gradients(size):
    rates = torch.tensor([[0.1, 0.2], [40, 41], [1e-9, 600], [300, 1e-3]], requires_grad=True)

    def chain(rates):
        """Of two compartments, the first of which feeds the second."""
        matrix = (-rates).diag_embed() + rates[:, :1].diag_embed(-1)
        return F.pad(matrix, (0, size - 2, 0, size - 2)).matrix_exp()[:, :2, :2].flatten(1)[:, [0, 2, 3]]

    (found,), (a, b) = traced(chain, [rates[:1].detach().requires_grad_()])(rates), rates.T
    exact = torch.stack([(-a).exp(), a * ((-a).exp() - (-b).exp()) / (b - a), (-b).exp()], 1)
    close(found.log(), exact.log(), 1e-11)
    close(*(torch.autograd.grad(x[:2].log().sum(), rates)[0] for x in (found, exact)), 1e-9)


def test_a_sequence_that_is_nan_leaves_the_others_alone():
    x, weights = torch.randn(9, 2, 12), [torch.randn(shape) for shape in ((12, 12), (12,), (12, 12))]
    x[4, 0, 0] = torch.nan
    compare(network, [x], weights, 1e-10)


def test_float32_overflows_where_torch_does():
    compare(lambda x: x.exp().isfinite(), [torch.tensor([1.0, 100.0], dtype=torch.float32)])


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda x: x + torch.randn_like(x), "random numbers"),
        (lambda x: x.sort().values, "uses aten.sort"),
        (lambda x: x[x > 0][None], "shape that depends on the data"),
        (lambda x: (x * 1j).imag, "complex"),
        (lambda x: x.half() * 2, "float16"),
        (lambda x: x.long() & 1, "bits of integers"),
        (lambda x: x.mul_(2), "changes a tensor"),
        (lambda x: x.sum(), "one row for each sequence"),
        (lambda x: x[:, :1] * torch.ones(graph.MOST_TERMS + 1), "more than 2,000,000"),
    ],
)
def test_what_it_cannot_run_is_refused_with_the_reason(function, reason):
    with pytest.raises(Unsupported, match=reason):
        traced(function, [torch.randn(2, 3)])


def test_an_index_out_of_range_gives_nan_and_reads_nothing():
    x = torch.tensor([[1.0], [0.0], [3.0], [-4.0], [1e18], [torch.nan]])
    close(traced(lambda x: torch.arange(3.0)[x.long()], [x])(x)[0][:, 0], [1, 0, *[torch.nan] * 4], 0)


@pytest.mark.parametrize(
    ("name", "recipe", "reason"),
    [("neg", lambda x: x * -1.001, "first values differ"), ("cos", torch.sinh, "first gradients differ")],
)
def test_a_program_that_is_wrong_is_refused(monkeypatch, name, recipe, reason):
    monkeypatch.setitem(recipes.RECIPES, name, recipe)
    with pytest.raises(Unsupported, match=reason):
        traced(lambda x: -x.sin(), [torch.randn(2, 3, requires_grad=True)])
