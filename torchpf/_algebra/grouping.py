"""Ward's clustering of weighted points, for many sets at once.

A point is a pair of vectors [s, θ], and the squared distance of two points is s·θ' + θ·s'. The cheapest two
clusters are joined first, at the cost D / (1/w + 1/w') for weights w, w' and centres at a squared distance D. No join
brings a cluster nearer to another, so all pairs that are each other's nearest can join at once with the same result.
"""

import torch
from jaxtyping import Float, Int
from torch import Tensor

from .._compiler import ward

_BLOCK = 2**22  # about this many distances are held at once


def ward_clusters(
    points: Float[Tensor, "N size"], weight: Float[Tensor, " N"], sizes: Tensor, most: int, free: float, native: bool
) -> Int[Tensor, " N"]:
    """For each point, the index of the one that represents its cluster. Sets of these `sizes` follow one another.

    Joining stops once a set has at most `most` clusters and every further join would cost more than `free`. If
    `native`, the C++ backend does the work.
    """
    if native:
        return ward(points, weight, sizes, most, free)
    place, starts = torch.arange(n := int(sizes.max()), device=sizes.device), (sizes.cumsum(0) - sizes).unsqueeze(1)
    present, found = place < sizes.unsqueeze(1), []
    for rows, there in zip(*(x.split(1 + _BLOCK // n**2) for x in (starts + place * present, present)), strict=True):
        first, second = points[rows].chunk(2, -1)
        half, excess = first.bmm(second.mT), there.sum(1, keepdim=True) - most
        parent, height = _join_in_sweeps(half + half.mT, weight[rows] * there, excess, free)
        # Keep only the joins that are needed or free, and then follow each chain of parents to its end.
        parent = torch.where((height.argsort(dim=1, stable=True).argsort(1) < excess) | (height <= free), parent, place)
        for _ in range(n.bit_length()):
            parent = parent.gather(1, parent)
        found.append(parent)
    return (torch.cat(found) + starts)[present]


def _join_in_sweeps(distance: Tensor, weight: Tensor, excess: Tensor, free: float) -> tuple[Tensor, Tensor]:
    """The point that each one joins, and the cost, up to the `excess` cheapest joins at least. Weight 0 is padding.

    Each sweep joins all pairs of mutual nearest neighbours. The heavier absorbs the lighter, which leaves the arrays.
    """
    ids = torch.arange(weight.shape[1], device=weight.device).expand_as(weight)
    parent, height = ids.clone(), torch.full_like(weight, torch.inf)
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
        absorbed = paired & ((weight < other) | ((weight == other) & (own > partner)))
        parent.scatter_(1, ids, torch.where(absorbed, ids.gather(1, partner), parent.gather(1, ids)))
        height.scatter_(1, ids, torch.where(absorbed, least, height.gather(1, ids)))
        # The joined clusters' distances follow from the old ones, by the Lance–Williams formula.
        taken = torch.where(paired, other / (weight + other), 0)
        gap = distance.gather(2, partner[..., None])[..., 0]
        within = taken * torch.where(paired, weight / (weight + other), 0) * gap
        weight = (weight + other * paired).masked_fill(absorbed, 0)
        order = (weight == 0).argsort(dim=1, stable=True)[:, : int((weight > 0).sum(1).max())]
        ids, weight, partner, taken, within = (x.gather(1, order) for x in (ids, weight, partner, taken, within))
        for _ in range(2):  # the rows, and then the columns
            first, second = (distance.take_along_dim(rows.unsqueeze(2), 1) for rows in (order, partner))
            distance = first.lerp_(second, taken.unsqueeze(2)).sub_(within.unsqueeze(2)).mT
        distance = (distance + distance.mT) / 2  # exactly symmetric, so that some pair is always mutual
