import copy
import io
import math

import numpy as np
import pytest
import scipy.linalg
import torch
from torch import nn
from torch.nn.utils.rnn import pack_padded_sequence, pad_packed_sequence
from torch.utils._pytree import tree_map

import torchpf as pf
from tests.support import NAN, Linear, close, gradients, ragged


def shaken(features=3, states=6, heads=3, **options):
    layer = pf.FilterLayer(features, states, heads=heads, **options)
    with torch.no_grad():
        for parameter in layer.parameters():
            parameter += 0.5 * torch.randn_like(parameter)
    return layer


def as_linear(layer, head):
    """The same head as a general linear model."""
    own, size = layer.filter, layer.filter.size
    rates = own.rate.value[head].detach().numpy().repeat(2)[:size] / own.time_scale
    drift = np.diag(-rates)
    for pair in range(size // 2):
        drift[2 * pair + 1, 2 * pair] = frequency = own.frequency.value[head, pair].item() / own.time_scale
        drift[2 * pair, 2 * pair + 1] = -frequency
    reading = own.loadings[head].detach().numpy(), np.diag(own.noise.value[head].detach().numpy() ** 2)
    return Linear(drift, np.diag(np.sqrt(2 * rates)), *reading, np.zeros(size), np.eye(size))


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("size", [1, 2, 3, 4])
def test_each_head_is_a_kalman_filter_and_smoother(size, compiled):
    layer, (y, t) = shaken(states=3 * size, time_scale=0.1), ragged(3)
    filtered, out = (layer.compile() if compiled else layer)(y, t, t0=0)
    smoothed = layer.filter.smooth(y, t, t0=0)
    for b, length in enumerate((6, 4, 1)):
        own = (y[b, :length] - layer.filter.offset).detach(), t[b, :length]
        steps, *moments = zip(*(as_linear(layer, head).kalman(*own) for head in range(3)), strict=True)
        close(out.step_log_likelihood[b, :length], torch.stack(steps).logsumexp(0) - math.log(3), 1e-9)
        for found, (means, blocks) in ((out, moments[:2]), (smoothed, moments[2:])):
            covariance = torch.tensor(np.array([scipy.linalg.block_diag(*x) for x in zip(*blocks, strict=True)]))
            close(found.mean[b, :length], torch.cat(means, -1), 1e-9)
            close(found.covariance[b, :length], covariance, 1e-9)
            close(found.std[b, :length].square(), covariance.diagonal(dim1=1, dim2=2), 1e-9)
    close(filtered[2], filtered[2, :1].expand(6, -1), 1e-12)
    close(out.posterior.covariance_matrix, out.covariance, 1e-9)
    assert not out.step_log_likelihood[t.isnan()].any()


@pytest.mark.parametrize("options", [None, {}, {"backend": "aot_eager", "fullgraph": True}])
def test_gradients_are_right_in_the_features_times_inputs_and_prior(options):
    layer, (y, t) = shaken(2, 4, 2, inputs=1), ragged(lengths=(4, 2))
    given = [x.requires_grad_() for x in (y.nan_to_num(), torch.rand(2, 4), torch.randn(2, 4, 1), torch.randn(2, 4))]

    def loss(features, gaps, inputs, mean):
        times, prior = (gaps + 0.1).cumsum(1).masked_fill(t.isnan(), NAN), pf.Prior(mean, 0.5)
        filtered, out = layer(features.masked_fill(y.isnan(), NAN), times, inputs=inputs, t0=0, prior=prior)
        return filtered.sin().sum() + out.log_likelihood.sum() + out.std.sum()

    if options is None:
        assert torch.autograd.gradcheck(loss, given, fast_mode=True)
    eager = gradients(loss(*given), layer, *given)
    if options is not None:
        layer.compile(**options)
    close(gradients(loss(*given), layer, *given), eager, 1e-9)
    assert eager.isfinite().all()


def test_after_any_gap_the_states_rest_where_the_inputs_pull_them():
    layer, inputs = shaken(inputs=2), torch.randn(1, 2)
    state = layer(torch.randn(1, 3, 3), inputs=inputs)[1].state
    out = layer.filter.forecast(state, [1e6, 1e30])
    close(out.mean[0], (inputs @ layer.filter.pull).expand(2, -1), 1e-12)
    close(out.covariance[0, 1], torch.eye(6), 1e-12)


def test_a_stream_goes_on_from_a_stored_state():
    layer, (y, t), file = shaken(), ragged(3), io.BytesIO()
    torch.save(layer(y[:, :2], t[:, :2])[1].state, file)
    file.seek(0)
    later, out = layer(y[:, 2:], t[:, 2:], state=torch.load(file))
    close(later, layer(y, t)[0][:, 2:], 1e-12)
    close(out.step_log_likelihood, layer(y, t)[1].step_log_likelihood[:, 2:], 1e-12)
    with pytest.raises(ValueError, match=r"state belongs to Heads\(heads=3, size=2\)"):
        shaken(heads=2)(y, t + 9, state=out.state)


def test_the_prediction_is_the_density_that_the_likelihood_reports():
    layer, y = shaken(1), torch.randn(3, 1)
    out = layer(y)[1]
    close(
        (out.prediction.cdf(y + 1e-5) - out.prediction.cdf(y - 1e-5))[:, 0] / 2e-5, out.step_log_likelihood.exp(), 1e-7
    )
    close(out.prediction.cdf(out.prediction.interval(0.8)[1]), torch.full((3, 1), 0.9), 1e-9)
    line = torch.linspace(-30, 30, 2001)
    density = (
        layer(torch.cat([y[:2].expand(2001, 2, 1), line.view(-1, 1, 1)], 1))[1].step_log_likelihood[:, 2].exp() * 0.03
    )
    mean = density @ line
    close(density.sum(), 1.0, 1e-8)
    close(out.innovations[2, 0], (y[2, 0] - mean) / (density @ (line - mean) ** 2).sqrt(), 1e-7)


@pytest.mark.parametrize("heads", [None, 2])
@pytest.mark.parametrize("lengths", [(2, 5, 3), (5, 3, 2)])
def test_layers_stack_on_a_packed_sequence(heads, lengths):
    layers = pf.FilterLayer(3, 4, heads=heads), pf.FilterLayer(4, 2, heads=heads)
    x, t = torch.randn(3, 5, 3), torch.rand(3, 5).cumsum(1)
    packed, times = (pack_padded_sequence(z, lengths, True, enforce_sorted=lengths[0] == 5) for z in (x, t))
    for given, own in ((times, t), (t, t), (None, torch.arange(5).expand(3, 5))):
        found, back = pad_packed_sequence(layers[1](layers[0](packed, given)[0], given)[0], batch_first=True)
        assert back.tolist() == list(lengths)
        for b, n in enumerate(lengths):
            close(found[b, :n], layers[1](layers[0](x[b, :n], own[b, :n])[0], own[b, :n])[0], 1e-9)


def test_a_sequence_that_overflows_fails_alone():
    layer, y = shaken(on_failure="mask"), torch.randn(3, 4, 3)
    y[1, 2] = 1e200
    with pytest.warns(pf.FilterWarning, match="1 of 3 sequences failed"):
        filtered, out = layer(y)
    assert out.status.tolist() == [0, pf.Status.NON_FINITE_UPDATE, 0]
    assert filtered[1].isnan().all(-1).tolist() == [False, False, True, True]
    close(gradients(out.log_likelihood.sum(), layer), gradients(layer(y[::2])[1].log_likelihood.sum(), layer), 1e-12)
    later = layer(torch.randn(3, 2, 3), state=out.state.detach())[1]
    assert later.status.tolist() == out.status.tolist()
    assert gradients(later.log_likelihood.sum(), layer).isfinite().all()
    with pytest.raises(pf.FilterError, match="sequence 1 at step 2"):
        shaken()(y)


def test_float32_keeps_its_digits_with_a_precise_feature_and_a_finer_one_warns():
    layer, y = shaken(1).float(), torch.randn(20, 1).cumsum(0).float() / 10
    layer.filter.noise.log_value.detach().fill_(math.log(1e-3))
    single, double = layer(y)[1], layer(y.double())[1]
    close(single.step_log_likelihood, double.step_log_likelihood, 1e-3)
    close(single.std, double.std, 1e-4)
    layer.filter.noise.log_value.detach().fill_(math.log(1e-7))
    with pytest.warns(pf.FilterWarning, match="noise is under 1e-5 of its loadings"):
        layer(y)


def test_it_learns_to_recall_through_gaps_under_autocast():
    """The label is the sign of a pulse at the start, 40 steps back."""
    torch.set_default_dtype(torch.float32)
    layer, head, label = pf.FilterLayer(2, 16, heads=8).compile(), nn.Linear(16, 1), torch.randn(64).sign()
    x = 0.3 * torch.randn(64, 40, 2) + 2 * label[:, None, None] * (torch.arange(40) < 4)[:, None]
    x[torch.rand_like(x) < 0.3] = NAN
    optimizer = torch.optim.Adam([*layer.parameters(), *head.parameters()], 0.03)
    for _ in range(40):
        with torch.autocast("cpu", torch.bfloat16):
            logit = head(layer(x)[0][:, -1])[:, 0]
        optimizer.zero_grad()
        nn.functional.softplus(-label * logit).mean().backward()
        optimizer.step()
    assert (logit.sign() == label).float().mean() > 0.95


def test_it_copies_loads_and_is_a_pytree():
    layer, y = shaken().compile(), torch.randn(2, 3, 3)
    (other := shaken()).load_state_dict(layer.state_dict())
    close(other(y)[0], copy.deepcopy(layer)(y)[0], 1e-12)
    detached = tree_map(torch.Tensor.detach, out := layer(y)[1])
    close(detached.std, out.std, 0)
    assert isinstance(detached, pf.FilterOutput)
    assert not detached.std.requires_grad


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: pf.FilterLayer(3, 7, heads=2), "multiple of heads"),
        (lambda: pf.simulate(shaken().filter, [0.0, 1.0]), "must be a torchpf.ProjectionFilter"),
        (lambda: pf.FilterLayer(3, 4, heads=0), "heads must be an integer"),
        (lambda: pf.FilterLayer(3, 4, heads=2, degree=4), "take no hidden, degree or solver"),
        (lambda: pf.FilterLayer(3, 4, heads=2, time_scale=0), "time_scale must be a positive"),
        (lambda: pf.FilterLayer(3, 4, time_scale=2), "time_scale is for a layer with heads"),
        (lambda: shaken()(torch.zeros(2, 5, 4)), "built for 3 features, but was given 4"),
        (lambda: shaken()(torch.zeros(2, 5, 3), inputs=torch.zeros(2, 1)), "built for 0 inputs, but was given 1"),
        (lambda: shaken()(torch.zeros(5, 3), prior=pf.Prior([0.0] * 6, cov=torch.eye(6))), "a mean and a std alone"),
        (lambda: shaken()(torch.zeros(5, 3), prior=pf.Prior([0.0] * 4, 1.0)), "has 4 states, but the layer has 6"),
        (
            lambda: shaken()(torch.zeros(2, 5, 3), prior=pf.Prior(torch.zeros(3, 6), 1.0)),
            "for 3 sequences, but y has 2",
        ),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_the_likelihood_levels_off_as_the_noise_vanishes():
    """Otherwise `fit` climbs its rounding. The limit is reached to second order in the noise."""
    layer, y, totals = pf.FilterLayer(1, 2, heads=1), torch.randn(3, 20, 1).cumsum(1), []
    layer.filter.loadings.detach().copy_(torch.tensor([1.0, 0.7]))
    layer.filter.rate.log_value.detach().fill_(-1)
    for noise in (1e-3, 5e-5):
        layer.filter.noise.log_value.detach().fill_(math.log(noise))
        totals.append(layer(y)[1].log_likelihood.sum())
    close(*totals, 1e-5)
