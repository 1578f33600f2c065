"""Ward's clustering of weighted points that are known by their squared distances, for a batch of sets.

Joining two clusters costs D / (1/w + 1/w'), where D is the squared distance of their centres, and the cheapest pair
goes first. A join brings no cluster nearer to another. So pairs that are each other's nearest may join in any order,
or all at once, with the same result.
"""

import torch
from jaxtyping import Float, Int
from torch import Tensor

from .._compiler.machine import join_natively


def leaders(
    distance: Float[Tensor, "sets n n"], weight: Float[Tensor, "sets n"], most: int, free: float, native: bool
) -> Int[Tensor, "sets n"]:
    """For each point, the one that stands for its cluster. There are at most `most`, and no join left that is `free`.

    Points of no weight are padding, and come last. If `native`, the CPU backend does the work and spoils `distance`.
    """
    n = weight.shape[1]
    index = torch.arange(n, device=weight.device).expand_as(weight)
    parent, height = index.clone(), torch.full_like(weight, torch.inf)
    excess = (weight > 0).sum(1, keepdim=True) - most
    if native:
        join_natively(distance, weight, parent, height)
    else:
        _join_in_sweeps(distance, weight, parent, height, excess, free)
    rank = torch.empty_like(parent).scatter_(1, height.argsort(dim=1, stable=True), index)
    parent = torch.where((rank < excess) | (height <= free), parent, index)
    for _ in range((n - 1).bit_length().bit_length()):  # the heavier of a pair stays, so a chain is usually short
        parent = parent.gather(1, parent)
    while not torch.equal(further := parent.gather(1, parent), parent):
        parent = further
    return parent


def _join_in_sweeps(
    distance: Tensor, weight: Tensor, parent: Tensor, height: Tensor, excess: Tensor, free: float
) -> None:
    """Notes for each point which one it joins, and at what cost, until all the joins that count are known."""
    names = parent.clone()
    while True:
        inverse, own = weight.reciprocal(), torch.arange(weight.shape[1], device=weight.device)
        absent = torch.zeros_like(weight).masked_fill_(weight == 0, torch.inf)
        cost = (distance / (inverse.unsqueeze(1) + inverse.unsqueeze(2))).add_(absent.unsqueeze(1))
        cost.diagonal(dim1=1, dim2=2).fill_(torch.inf)
        least, partner = cost.min(2)
        least = least + absent
        cheapest = least.amin(1, keepdim=True)
        if ((((height <= cheapest).sum(1, keepdim=True) >= excess) & (cheapest > free)) | ~cheapest.isfinite()).all():
            return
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
