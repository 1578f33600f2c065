"""The paper's open question: how far is a positive form from the nearest sum of squares?"""

import itertools
from dataclasses import dataclass

import torch
from torch import Tensor

import torchpf as pf

from .shared import harness


@dataclass(frozen=True)
class Config:
    seed: int
    shapes: list[list[int]]  # pairs d, r
    forms: int


# Non-negative but no sum of squares; each maps exponents to a coefficient.
CLASSICS: dict[str, dict[tuple[int, ...], int]] = {
    "Motzkin": {(4, 2, 0): 1, (2, 4, 0): 1, (0, 0, 6): 1, (2, 2, 2): -3},
    "Choi–Lam sextic": {(4, 2, 0): 1, (0, 4, 2): 1, (2, 0, 4): 1, (2, 2, 2): -3},
    "Choi–Lam quartic": {(2, 2, 0, 0): 1, (0, 2, 2, 0): 1, (2, 0, 2, 0): 1, (0, 0, 0, 4): 1, (1, 1, 1, 1): -4},
}


def exponents(d: int, degree: int) -> Tensor:
    factors = itertools.combinations_with_replacement(range(d), degree)
    return torch.tensor([[chosen.count(axis) for axis in range(d)] for chosen in factors])


def distance(forms: Tensor, d: int, r: int) -> Tensor:
    """Relative to the form's own norm."""
    return (pf.SOSProjection(d, r, margin=1e-10)(-forms)[0] + forms).norm(dim=-1) / forms.norm(dim=-1)


def barely_positive(count: int, d: int, r: int) -> Tensor:
    """Random forms, raised by a multiple of |x|²ʳ until their least value on the sphere is just above zero."""
    powers = exponents(d, 2 * r)
    multinomial = (torch.tensor(2.0 * r + 1).lgamma() - (powers + 1.0).lgamma().sum(1)).exp()
    sphere = (torch.tensor(r + 1.0).lgamma() - (powers / 2 + 1).lgamma().sum(1)).exp() * (powers % 2 == 0).all(1)
    forms = torch.randn(count, len(powers)) * multinomial.sqrt()

    def values(x: Tensor) -> Tensor:
        monomials = (torch.nn.functional.normalize(x, dim=-1).unsqueeze(-2) ** powers).prod(-1)
        return (monomials * forms.unsqueeze(1)).sum(-1)

    x = torch.randn(2000, d)
    x = torch.nn.functional.normalize(x[values(x).topk(12, largest=False).indices], dim=-1).requires_grad_()
    optimizer = torch.optim.Adam([x], 0.03)
    for _ in range(200):
        optimizer.zero_grad()
        values(x).sum().backward()
        optimizer.step()
    return forms + (1e-3 - values(x.detach()).amin(1, keepdim=True)) * sphere


def run(config: Config) -> dict[str, float]:
    if any(len(shape) != 2 for shape in config.shapes):
        raise harness.InputError(f"shapes must be pairs [d, r], but is {config.shapes}.")
    harness.row("Forms", "d", "r", "Share that is no sum of squares", "Largest relative distance")
    largest = {}
    for d, r in config.shapes:
        found = distance(barely_positive(config.forms, d, r), d, r)
        largest[f"{d}, {r}"] = found.max().item()
        harness.row(f"{config.forms} random", d, r, f"{(found > 1e-6).double().mean():.0%}", found.max().item())
    for name, terms in CLASSICS.items():
        d, r = len(first := next(iter(terms))), sum(first) // 2
        form = torch.tensor([float(terms.get(tuple(power), 0)) for power in exponents(d, 2 * r).tolist()])
        largest[name] = distance(form, d, r).item()
        harness.row(name, d, r, "", largest[name])
    return largest


if __name__ == "__main__":
    harness.main(run, Config)
