"""The paper's matrices, written out as it defines them."""

import torch


def entries(n):
    return [(j + k, j) for k in range(n) for j in range(n - k)]


def vecs(matrix):
    return torch.stack([matrix[i, j] for i, j in entries(len(matrix))])


def embedding(n, symmetric):
    """E_n, or the duplication matrix D_n. vec stacks columns."""
    matrix = torch.zeros(n * n, len(entries(n)))
    for k, (i, j) in enumerate(entries(n)):
        matrix[j * n + i, k] = 1
        matrix[i * n + j, k] += symmetric and i != j
    return matrix


def kron(a, b):
    return torch.kron(a.contiguous(), b.contiguous())


def weights(n, diagonal, rest):
    return torch.tensor([diagonal if i == j else rest for i, j in entries(n)]).diag()


def nu_rate(L, xi):
    """The lemma: ν̇ = −Δ(L) K̃ C(L) ξ."""
    n, D, E = len(L), embedding(len(L), True), embedding(len(L), False)
    push = torch.cat([1 / L.diagonal(), torch.ones(len(xi) - n)]).diag()
    delta = push @ E.pinverse() @ kron(torch.eye(n), L) @ E
    return -delta @ weights(n, 0.5, 1.0) @ D.pinverse() @ kron(L.inverse(), L.inverse()) @ D @ xi


def gaussian_blocks(mean, cov):
    """E_μ and g_uu⁽⁰⁾."""
    d, eye, D = len(mean), torch.eye(len(mean)), embedding(len(mean), True).pinverse()
    commutation = torch.eye(d * d).view(d, d, -1).transpose(0, 1).reshape(d * d, -1)
    E_mu = (kron(eye, mean[None]) + kron(mean[None], eye)) @ D.T
    return E_mu, D @ kron(cov, cov) @ (torch.eye(d * d) + commutation) @ D.T


def gaussian_fisher(mean, cov):
    """The two Fisher lemmas: g and its inverse."""
    E, g0 = gaussian_blocks(mean, cov)
    g = torch.cat([torch.cat([cov, cov @ E], 1), torch.cat([E.T @ cov, g0 + E.T @ cov @ E], 1)])
    h = g0.inverse()
    return g, torch.cat([torch.cat([cov.inverse() + E @ h @ E.T, -E @ h], 1), torch.cat([-h @ E.T, h], 1)])


def generated(statistics, x, drift, diffusion):
    """𝓛c at each node, by automatic differentiation."""
    first = torch.vmap(torch.func.jacrev(statistics))(x)
    second = torch.vmap(torch.func.jacrev(torch.func.jacrev(statistics)))(x)
    noise = diffusion(0, x) @ diffusion(0, x).mT
    return torch.einsum("nki,ni->nk", first, drift(0, x)) + torch.einsum("nkij,nij->nk", second, noise) / 2


def drift(t, x):
    return x.roll(1, -1).sin() - 0.3 * x**3 + 0.2


def diffusion(t, x):
    return torch.stack([1 + 0.3 * x.cos(), 0.2 * x.roll(1, -1)], -1)
