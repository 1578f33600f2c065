"""Ward's clustering of weighted points, for many sets at once.

A point is a pair of vectors [s, θ], and the squared distance of two is s·θ' + θ·s'. Joining two clusters costs
D / (1/w + 1/w'), where D is that of their centres, and the cheapest pair goes first. A join brings no cluster nearer to
another. So pairs that are each other's nearest may join in any order, or all at once, with the same result.
"""

import torch
from jaxtyping import Float, Int
from torch import Tensor

from .._compiler import ward

_BLOCK = 2**22  # about this many distances are held at once


def leaders(
    points: Float[Tensor, "N size"], weight: Float[Tensor, " N"], sizes: Tensor, most: int, free: float, native: bool
) -> Int[Tensor, " N"]:
    """For each point, the one that stands for its cluster. The sets, of these `sizes`, are listed one after another.

    Each is left with at most `most` clusters, and with no join that would cost `free` or less. If `native`, the CPU
    backend does the work.
    """
    if native:
        return ward(points, weight, sizes, most, free)
    place, starts = torch.arange(n := int(sizes.max()), device=sizes.device), (sizes.cumsum(0) - sizes).unsqueeze(1)
    present, found = place < sizes.unsqueeze(1), []
    for rows, there in zip(*(x.split(1 + _BLOCK // n**2) for x in (starts + place * present, present)), strict=True):
        first, second = points[rows].chunk(2, -1)
        half, excess = first.bmm(second.mT), there.sum(1, keepdim=True) - most
        parent, height = _join_in_sweeps(half + half.mT, weight[rows] * there, excess, free)
        parent = torch.where((height.argsort(dim=1, stable=True).argsort(1) < excess) | (height <= free), parent, place)
        for _ in range(n.bit_length()):
            parent = parent.gather(1, parent)
        found.append(parent)
    return (torch.cat(found) + starts)[present]


def _join_in_sweeps(distance: Tensor, weight: Tensor, excess: Tensor, free: float) -> tuple[Tensor, Tensor]:
    """Which point each one joins, and at what cost, for all the joins that count. Points of no weight are padding."""
    names = torch.arange(weight.shape[1], device=weight.device).expand_as(weight)
    parent, height = names.clone(), torch.full_like(weight, torch.inf)
    while True:
        inverse, own = weight.reciprocal(), torch.arange(weight.shape[1], device=weight.device)
        absent = torch.zeros_like(weight).masked_fill_(weight == 0, torch.inf)
        cost = (distance / (inverse.unsqueeze(1) + inverse.unsqueeze(2))).add_(absent.unsqueeze(1))
        cost.diagonal(dim1=1, dim2=2).fill_(torch.inf)
        least, partner = cost.min(2)
        least = least + absent
        cheapest = least.amin(1, keepdim=True)
        if ((((height <= cheapest).sum(1, keepdim=True) >= excess) & (cheapest > free)) | ~cheapest.isfinite()).all():
            return parent, height
        paired, other = (partner.gather(1, partner) == own) & least.isfinite(), weight.gather(1, partner)
        leaves = paired & ((weight < other) | ((weight == other) & (own > partner)))
        parent.scatter_(1, names, torch.where(leaves, names.gather(1, partner), parent.gather(1, names)))
        height.scatter_(1, names, torch.where(leaves, least, height.gather(1, names)))

        taken = torch.where(paired, other / (weight + other), 0)
        within = (
            taken * torch.where(paired, weight / (weight + other), 0) * distance.gather(2, partner[..., None])[..., 0]
        )
        weight = (weight + other * paired).masked_fill(leaves, 0)
        order = (weight == 0).argsort(dim=1, stable=True)[:, : int((weight > 0).sum(1).max())]
        names, weight, partner, taken, within = (x.gather(1, order) for x in (names, weight, partner, taken, within))
        for _ in range(2):  # the rows, and then the columns
            first, second = (distance.take_along_dim(rows.unsqueeze(2), 1) for rows in (order, partner))
            distance = first.lerp_(second, taken.unsqueeze(2)).sub_(within.unsqueeze(2)).mT
        distance = (distance + distance.mT) / 2  # exactly symmetric, so that some pair is always mutual
