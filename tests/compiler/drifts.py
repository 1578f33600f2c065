"""Drifts on three states as people write them. Each entry builds one, of `(t, x, u)` where u holds a category."""

import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.utils import parametrizations


class Drift(nn.Module):
    def __init__(self, function, **parts):
        super().__init__()
        self.function = function
        for name, part in parts.items():
            setattr(self, name, nn.Parameter(part) if isinstance(part, torch.Tensor) else part)

    def forward(self, t, x, u):
        return self.function(self, t, x, u) - x


class Clipped(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x.sin()

    @staticmethod
    def backward(ctx, gradient):
        return gradient * ctx.saved_tensors[0].cos() / 2


def interpolated(self, t, x, u):
    knots = torch.linspace(0, 2, 9)
    i = torch.searchsorted(knots, t.contiguous(), right=True).clamp(1, 8)
    return torch.lerp(self.w[i - 1], self.w[i], (t - knots[i - 1]) / (knots[i] - knots[i - 1]))


def masked(self, t, x, u):
    y = x * self.w
    y[x < -0.3] = 0.1
    return y


def filled(self, t, x, u):
    y = torch.zeros(x.shape)
    y[..., 0] = self.w[0]
    y[..., 1] = x[..., 0] * x[..., 2]
    return y


def written_by_entry(self, t, x, u):
    matrix = torch.zeros(3, 3)
    matrix[0, 1], matrix[1, 0] = self.w[0], -self.w[1].exp()
    y = torch.empty_like(x)
    y[...] = x @ matrix
    return y


def mass(self, x):
    return self.w + 3 * torch.eye(3).roll(1, 0) + x.sin().diag_embed()


def normalised():
    layer = nn.BatchNorm1d(3)
    layer(torch.randn(9, 3))
    return layer.eval()


def with_vector(function, size=3):
    return lambda: Drift(function, w=torch.randn(size) / 2)


def with_matrix(function, rows=3):
    return lambda: Drift(function, w=torch.randn(rows, 3) / 3)


def with_layer(build, function=lambda self, t, x, u: self.layer(x).tanh()):
    return lambda: Drift(function, layer=build())


def by_row(self, t, x, u):
    return self.layer(x.flatten(0, -2)).view_as(x)


def along_states(self, t, x, u):
    return self.layer(x.reshape(-1, 1, 3)).tanh().sum(1).view_as(x)


DRIFTS = {
    "table by time": with_matrix(lambda self, t, x, u: self.w[(t[..., 0] * 3.3).long()] * x, 8),
    "table by state": with_vector(lambda self, t, x, u: self.w[(x * 2.1 + 3.3).long().clamp(0, 6)] * x, 7),
    "interpolation": with_vector(interpolated, 9),
    "bucketize": with_vector(lambda self, t, x, u: self.w[torch.bucketize(x, torch.tensor([-0.43, 0.57]))] * x),
    "embedding": with_layer(lambda: nn.Embedding(300, 3), lambda self, t, x, u: self.layer(u[..., 0].long()) * x),
    "one_hot": with_matrix(lambda self, t, x, u: F.one_hot(u[..., 0].long(), 3).to(x) @ self.w * x),
    "gather": with_vector(lambda self, t, x, u: x.gather(-1, u.long()) * self.w),
    "solve": with_matrix(lambda self, t, x, u: torch.linalg.solve(mass(self, x), x.unsqueeze(-1)).squeeze(-1)),
    "solve for a vector": with_matrix(lambda self, t, x, u: torch.linalg.solve(mass(self, x), x)),
    "solve with constants": with_matrix(lambda self, t, x, u: torch.linalg.solve(self.w + torch.eye(3), x.mT).mT),
    "inverse": with_matrix(lambda self, t, x, u: torch.linalg.inv(mass(self, x)).sum(-1)),
    "cholesky": with_matrix(
        lambda self, t, x, u: torch.cholesky_solve(
            x.unsqueeze(-1), torch.linalg.cholesky(mass(self, x) @ mass(self, x).mT)
        ).squeeze(-1)
    ),
    "exponential of constants": with_matrix(lambda self, t, x, u: x @ torch.matrix_exp(self.w)),
    "exponential in time": with_matrix(lambda self, t, x, u: torch.matrix_exp(self.w * t.unsqueeze(-1)).sum(-1) * x),
    "spectral things of constants": with_matrix(lambda self, t, x, u: x.sin() * torch.linalg.svdvals(self.w)),
    "weight_norm": with_layer(lambda: parametrizations.weight_norm(nn.Linear(3, 3))),
    "orthogonal": with_layer(lambda: parametrizations.orthogonal(nn.Linear(3, 3))),
    "batch norm in evaluation": with_layer(normalised, by_row),
    "layer norm": with_layer(lambda: nn.LayerNorm(3)),
    "gru cell": with_layer(lambda: nn.GRUCell(3, 3), by_row),
    "convolution": with_layer(lambda: nn.Conv1d(1, 2, 3, padding=1), along_states),
    "circular convolution": with_layer(lambda: nn.Conv1d(1, 2, 3, padding=1, padding_mode="circular"), along_states),
    "masked assignment": with_vector(masked),
    "filled in place": with_vector(filled),
    "written by entry": with_vector(written_by_entry),
    "max": with_vector(lambda self, t, x, u: (x * self.w).max(-1, keepdim=True).values - x.min(-1)[0].unsqueeze(-1)),
    "cdist": with_matrix(lambda self, t, x, u: (-torch.cdist(x, self.w)).exp()),
    "select_scatter": with_vector(
        lambda self, t, x, u: torch.select_scatter(x * self.w, torch.full(x.shape[:-1], 2.0), -1, 0)
    ),
    "slice_scatter": with_vector(
        lambda self, t, x, u: torch.slice_scatter(x * self.w, torch.full((*x.shape[:-1], 2), 1e9) / 1e9, -1, 1)
    ),
    "a weight and its exponential": with_vector(lambda self, t, x, u: (x * self.w).sin() * self.w.exp() + self.w[0]),
    "a potential": with_vector(lambda self, t, x, u: torch.func.grad(lambda z: (z * self.w).cos().sum())(x)),
    "forward mode": with_vector(lambda self, t, x, u: torch.func.jvp(torch.sin, (x * self.w,), (x,))[1]),
    "a backward pass of its own": with_vector(lambda self, t, x, u: Clipped.apply(x * self.w)),
}
