"""The sufficient statistics c = (c_l, c_u) of the paper's exponential family, p(x) ∝ exp(θ·c(x))."""

from collections.abc import Callable

import torch
from jaxtyping import Float
from torch import Tensor

from ..._algebra.monomials import Generator, Monomials
from ..._algebra.nodes import scattered
from ..._algebra.tables import Tables
from ..._model.sde import Diffusion

Extra = Callable[[Tensor], Tensor]


class Statistics(Tables):
    """`lower` statistics c_l (the monomials of degree 1 to 2r − 1, then `extra`), and `upper` c_u of degree 2r."""

    def __init__(self, d: int, degree: int, extra: Extra | None) -> None:
        self.monomials, self.extra = Monomials(d, range(degree + 1)), extra
        self.generator = Generator(self.monomials)
        self.upper = len(Monomials(d, [degree]))
        self.lower = self(scattered(d).z[:64]).shape[-1] - self.upper
        self.probes = scattered(d).z[: 4 * (self.lower + self.upper) + 32]  # the points that `regress` fits on
        if extra is not None:
            self._require_independent()
            self._require_dominated(degree)

    def __call__(self, x: Float[Tensor, "*batch d"]) -> Float[Tensor, "*batch statistics"]:
        return self._arrange(self.monomials(x), None if self.extra is None else self._extra(x))

    def expected_generator(self, x: Tensor, weights: Tensor, drift: Tensor, diffusion: Diffusion) -> Tensor:
        """E[𝓛c] for the SDE's generator 𝓛, from the drift and the diffusion at the weighted nodes x."""
        columns = diffusion.columns().expand(*x.shape, -1)
        weighted = (self.monomials(x) * weights.unsqueeze(-1)).mT
        noise = (weighted @ (columns @ columns.mT).flatten(-2)).unflatten(-1, (x.shape[-1], -1))
        polynomial = self.generator(weighted @ drift, noise)
        if self.extra is None:
            return self._arrange(polynomial, None)
        values = _derivative(self._extra, drift)(x)
        for column in columns.unbind(-1):
            values = values + _derivative(_derivative(self._extra, column), column)(x) / 2
        return self._arrange(polynomial, (weights.unsqueeze(-1) * values).sum(-2))

    def regress(self, function: Callable[[Tensor], Tensor], reach: Float[Tensor, "*batch d"]) -> tuple[Tensor, Tensor]:
        """The least-squares θ in function(x) ≈ θ·c(x) + constant, and the largest residual relative to the function.

        The fit uses points within about `reach` of the origin, where the monomials are far from collinear.
        """
        x = self.probes * reach.detach().unsqueeze(-2)
        design, values = self(x), function(x).unsqueeze(-1)
        size = values.detach().abs().amax((-2, -1))
        design, values = (part - part.mean(-2, keepdim=True) for part in (design, values))
        scale = torch.linalg.vector_norm(design.detach(), dim=-2, keepdim=True)
        basis, upper = torch.linalg.qr(design / scale)
        projected = basis.mT @ values
        theta = torch.linalg.solve_triangular(upper, projected, upper=True) / scale.mT
        return theta.squeeze(-1), (values - basis @ projected).detach().abs().amax((-2, -1)) / (1 + size)

    def _extra(self, x: Tensor) -> Tensor:
        assert self.extra is not None
        values = self.extra(x)
        if not torch.is_tensor(values) or values.shape[:-1] != x.shape[:-1]:
            found = tuple(values.shape) if torch.is_tensor(values) else type(values).__name__
            raise ValueError(f"statistics must return shape (..., k), but returned {found} for x of {tuple(x.shape)}.")
        return values

    def _arrange(self, monomials: Tensor, extra: Tensor | None) -> Tensor:
        if extra is None:
            return monomials[..., 1:]
        return torch.cat([monomials[..., 1 : -self.upper], extra, monomials[..., -self.upper :]], -1)

    def _require_independent(self) -> None:
        def independence(x: Tensor) -> float:
            values = self(x)
            if not values.isfinite().all():
                raise ValueError("statistics must be finite for every x, but is NaN or infinite at some.")
            design = torch.nn.functional.normalize(torch.cat([torch.ones_like(x[:, :1]), values], 1), dim=0)
            return torch.linalg.svdvals(design)[-1].item()

        if not any(independence(self.probes * scale) > 1e-10 for scale in (1, 0.03, 30)):
            raise ValueError(
                "statistics are linearly dependent on each other, or on the constant and the monomials up to the "
                "family's degree, which it already holds."
            )

    def _require_dominated(self, degree: int) -> None:
        directions = torch.nn.functional.normalize(self.probes, dim=-1)
        radii = torch.linspace(1, 2, len(directions)).to(directions).unsqueeze(-1)
        near, far = (self._extra(directions * radii * r).abs().amax(0) / r**degree for r in (1e3, 1e9))
        if not (dominated := (far <= near / 2) & near.isfinite()).all():
            raise ValueError(
                f"statistics must be dominated by |x|^{degree} as x grows, but entry "
                f"{int((~dominated).nonzero()[0])} grows as fast or faster, so the density may not be integrable."
            )


def _derivative(function: Extra, direction: Tensor) -> Extra:
    """The derivative of `function` in `direction`, as a function of the nodes."""
    return lambda x: torch.func.jvp(function, (x,), (direction.contiguous(),))[1]
