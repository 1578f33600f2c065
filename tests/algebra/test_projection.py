import copy

import pytest
import torch

import torchpf as pf
from tests.support import NAN, close
from torchpf._algebra.monomials import GramMap


def inside(d, r, *batch):
    gram_map = GramMap.of_forms(d, r)
    n = gram_map.triangle.n
    half = torch.randn(*batch, n, n)
    return -gram_map(half @ half.mT + 0.3 * torch.eye(n))


@pytest.mark.parametrize(("d", "r"), [(1, 2), (3, 1), (2, 2), (3, 2)])
def test_a_negative_sum_of_squares_is_left_as_it_is(d, r):
    theta = inside(d, r, 2, 2)
    projected, gram = pf.SOSProjection(d, r)(theta)
    close(projected, theta, 1e-8)
    close(-GramMap.of_forms(d, r)(gram), theta, 1e-8)
    assert torch.linalg.eigvalsh(gram).min() > 0


@pytest.mark.parametrize("scale", [1e-8, 1.0, 1e8])
def test_the_wrong_sign_is_cut_off_at_a_margin_that_follows_the_size(scale):
    projected, gram = pf.SOSProjection(2, 1)(scale * torch.tensor([-3.0, 0.0, 4.0]))
    close(projected / scale, [-3, 0, -5e-6], 1e-8)
    close(torch.linalg.eigvalsh(gram) / scale, [5e-6, 3], 1e-8)


def test_the_residual_is_normal_to_the_cone():
    theta = torch.randn(6, 5)
    projected, gram = pf.SOSProjection(2, 2)(theta)
    assert torch.linalg.eigvalsh(gram).min() > 0
    assert ((theta - projected) * projected).sum(-1).abs().max() < 1e-4
    assert ((theta - projected) @ inside(2, 2, 200).T).max() < 1e-4


def test_a_form_whose_pseudo_inverse_is_indefinite_gets_a_definite_matrix():
    theta = -torch.tensor([1.0, 0, 10, 0, 1])
    projected, gram = pf.SOSProjection(2, 2)(theta)
    close(projected, theta, 1e-9)
    assert torch.linalg.eigvalsh(gram).min() > 0.1


@pytest.mark.parametrize(("d", "r"), [(2, 1), (2, 2), (3, 2)])
def test_gradients_hold_inside_and_outside_the_cone(d, r):
    projection, theta = pf.SOSProjection(d, r), inside(d, r)
    assert torch.autograd.gradcheck(projection, theta.requires_grad_(), eps=1e-5, atol=1e-4, fast_mode=True)
    outside = (torch.randn_like(theta) + torch.eye(len(theta))[0] * 2).requires_grad_()
    assert torch.autograd.gradcheck(lambda x: projection(x)[0], outside, eps=1e-5, atol=1e-4, fast_mode=True)


def test_a_tiny_upstream_gradient_is_not_rounded_to_zero():
    theta = torch.tensor([-1.0, 0.5, 2.0], requires_grad=True)
    plain, tiny = (torch.autograd.grad(pf.SOSProjection(2, 1)(theta)[0].sum() * k, theta)[0] for k in (1, 1e-14))
    close(tiny * 1e14, plain, 1e-6)


def test_dtype_and_any_leading_shape_are_kept():
    projection = copy.deepcopy(pf.SOSProjection(2, 2))
    for batch in [(), (0,), (2, 1, 2)]:
        projected, gram = projection(torch.randn(*batch, 5, dtype=torch.float32))
        assert (projected.shape, gram.shape, gram.dtype) == ((*batch, 5), (*batch, 3, 3), torch.float32)
    assert torch.linalg.eigvalsh(projection(torch.zeros(5))[1]).min() > 0


def test_bad_input_is_named():
    with pytest.raises(ValueError, match=r"shape \(\.\.\., 3\)"):
        pf.SOSProjection(2, 1)(torch.zeros(4))
    with pytest.raises(ValueError, match=r"finite, but entry \[1, 2\]"):
        pf.SOSProjection(2, 1)(torch.tensor([[1, 1, 1], [1, 1, NAN]]))
    with pytest.raises(ValueError, match="largest allowed"):
        pf.SOSProjection(30, 10)
