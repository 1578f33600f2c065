"""The nearest negative sum of squares: a semidefinite programme, solved through cvxpylayers."""

import functools
import math
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor, nn

from .._checks import as_tensor, require_entries, require_integer
from .linalg import identity
from .monomials import GramMap

_LARGEST_GRAM = 56  # bounds the size of the programme, and so the solver's time and memory
# SCS, because Clarabel's gradients are wrong from 4 × 4 up. Its default accuracy is only 1e-4.
_SCS = {"solve_method": "SCS", "eps": 1e-12, "max_iters": 50_000}
_SOLVED = 1e-10  # a residual below this, on input of unit norm, is the solver's noise


class SOSProjection(nn.Module):
    """Project the coefficients of a form of degree 2r in d variables onto the negative sums of squares.

        minimise ‖θ_u + T_p vecs(P)‖   subject to   P ⪰ margin · ‖θ_u‖ · I

    Args:
        d: The number of variables.
        r: Half the form's degree.
        margin: How far inside the cone the result lies, relative to the input's norm. Between 0 and 1.

    Calling it on `theta_u` of shape `(..., n)` returns the projected coefficients `−T_p vecs(P)` and P, both
    differentiable. Monomials run x², xy, y². Where many matrices give the projected form, P is the one of
    largest determinant, whose smallest eigenvalue is at least the margin over P's size. Zero counts as an
    input of norm 1. The programme runs in float64 on the CPU; results keep the input's dtype and device.

    >>> theta_u, gram = SOSProjection(d=2, r=1)(torch.tensor([-1.0, 0.0, 2.0]))  # −x² + 2y²
    >>> bool(torch.linalg.eigvalsh(gram).min() > 0)
    True
    """

    def __init__(self, d: int, r: int, margin: float = 1e-6) -> None:
        super().__init__()
        require_integer("d", d, 1)
        require_integer("r", r, 1)
        if not 0 < margin < 1:
            raise ValueError(f"margin must lie between 0 and 1, but is {margin}.")
        if (size := math.comb(d + r - 1, r)) > _LARGEST_GRAM:
            raise ValueError(
                f"d={d} and r={r} need a Gram matrix of size {size}; the largest allowed is {_LARGEST_GRAM}."
            )
        self.d, self.r, self.margin = d, r, margin
        self._map = GramMap.of_forms(d, r)

    def extra_repr(self) -> str:
        return f"d={self.d}, r={self.r}"

    def forward(self, theta_u: Tensor) -> tuple[Tensor, Tensor]:
        theta_u = as_tensor("theta_u", theta_u)
        n = len(self._map.matrix)
        if theta_u.shape[-1:] != (n,) or not theta_u.is_floating_point():
            raise ValueError(
                f"theta_u must be floating point of shape (..., {n}) for d={self.d} and r={self.r}, "
                f"but is {theta_u.dtype} of shape {tuple(theta_u.shape)}."
            )
        require_entries("theta_u", theta_u, theta_u.isfinite(), "finite")
        form = -theta_u.reshape(-1, n).to("cpu", torch.float64)
        scale = _norm(form)
        form, gram = self._nearest(form / scale)
        gram = _analytic_centre(self._map, form, gram) * scale.unsqueeze(-1)
        # Half precision would round the margin away.
        dtype = torch.promote_types(theta_u.dtype, torch.float32)
        gram = gram.reshape(*theta_u.shape[:-1], *gram.shape[1:]).to(theta_u.device, dtype)
        return (-form * scale).reshape(theta_u.shape).to(theta_u.device, dtype), gram

    def _nearest(self, form: Tensor) -> tuple[Tensor, Tensor]:
        """The nearest sum of squares to each form of unit norm, and some Gram matrix of it, detached."""
        gram = self._map.pseudo_inverse(form.detach())
        (unsure,) = (torch.linalg.eigvalsh(gram)[:, 0] < self.margin).nonzero(as_tuple=True)
        if not len(unsure):  # the pseudo-inverse proves that every form is inside the cone
            return form, gram
        floor = self.margin * identity(gram)
        excess = _solve(self.d, self.r, form[unsure] - self._map(floor))
        # SCS ends within its tolerance of the cone, on either side.
        lowest = torch.linalg.eigvalsh(excess.detach())[:, :1, None]
        solved = excess + floor - lowest.clamp(max=0) * identity(gram)
        nearest = self._map(solved)
        inside = (nearest - form[unsure]).norm(dim=-1, keepdim=True) < _SOLVED
        nearest = torch.where(inside, form[unsure], nearest)
        return form.index_copy(0, unsure, nearest), gram.index_copy(0, unsure, solved.detach())


def _norm(rows: Tensor) -> Tensor:
    """Each row's norm, safe from overflow, and 1 for a row of zeros."""
    largest = rows.detach().abs().amax(-1, keepdim=True)
    zero = largest == 0
    largest = largest.masked_fill(zero, 1)
    return (largest * (rows / largest).norm(dim=-1, keepdim=True)).masked_fill(zero, 1)


def _solve(d: int, r: int, form: Tensor) -> Tensor:
    """A positive semidefinite Gram matrix of the sum of squares nearest to each form."""
    (gram,) = _programme(d, r)(form, solver_args=_SCS | ({"mode": "dense"} if form.requires_grad else {}))
    gram, norms = (gram + gram.mT) / 2, list[Any]()

    def normalise(gradient: Tensor | None) -> Tensor | None:
        norms[:] = [1.0 if gradient is None else _norm(gradient.flatten(1))]
        return None if gradient is None else gradient / norms[0].unsqueeze(-1)

    if gram.requires_grad:  # the solver rounds small gradients to zero, so they pass through it at unit norm
        gram.register_hook(normalise)
        form.register_hook(lambda gradient: None if gradient is None else gradient * norms[0])
    return gram


@functools.cache
def _programme(d: int, r: int) -> Any:
    """The cvxpy layer. A module that held it could not be deep-copied. The imports take a second, so they wait."""
    import cvxpy
    from cvxpylayers.torch import CvxpyLayer

    gram_map = GramMap.of_forms(d, r)
    triangle = gram_map.triangle
    target = cvxpy.Parameter(len(gram_map.matrix))
    gram = cvxpy.Variable((triangle.n, triangle.n), symmetric=True)
    form = gram_map.matrix.numpy() @ gram[triangle.rows.numpy(), triangle.columns.numpy()]
    problem = cvxpy.Problem(cvxpy.Minimize(cvxpy.norm(form - target)), [gram >> 0])
    with torch.inference_mode(False):
        return CvxpyLayer(problem, parameters=[target], variables=[gram])


def _analytic_centre(
    gram_map: GramMap, form: Float[Tensor, "batch products"], start: Float[Tensor, "batch n n"]
) -> Float[Tensor, "batch n n"]:
    """The Gram matrix of `form` with the largest determinant, by Newton's method from `start`.

    The solver's own P is one of many, and so has no derivative. This one is unique, and the last Newton step,
    whose value is zero, carries its implicit gradient.
    """
    if gram_map.matrix.shape[0] == gram_map.matrix.shape[1] or not len(form):
        return gram_map.pseudo_inverse(form)
    eye = identity(start)
    unit = gram_map.from_symmetric(eye).unsqueeze(-1)
    lower = torch.linalg.cholesky(start)
    for _ in range(200):
        basis, upper = torch.linalg.qr((gram_map.matrix @ gram_map.congruence(lower)).mT)
        step = gram_map.to_symmetric((unit - basis @ (basis.mT @ unit)).squeeze(-1))
        decrement = torch.linalg.matrix_norm(step, keepdim=True)
        if decrement.max() < 1e-8:
            break
        lower = lower @ torch.linalg.cholesky(eye + step / (1 + decrement))
    residual = (form - gram_map(lower @ lower.mT)).unsqueeze(-1)
    repair = basis @ torch.linalg.solve_triangular(upper.mT, residual, upper=False)
    gram = lower @ (eye + gram_map.to_symmetric(repair.squeeze(-1))) @ lower.mT
    return (gram + gram.mT) / 2
