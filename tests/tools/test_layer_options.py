"""A layer's groups, deviations, smoother and parallel scan, against one joint Gaussian and against each other."""

import copy
import math
import pickle

import numpy as np
import pytest
import scipy.linalg
import torch
from torch.nn.utils.rnn import pack_padded_sequence, pad_packed_sequence
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_map

import torchpf as pf
from tests.support import NAN, TIGHT, Linear, close, gradients, ragged
from tests.tools.test_heads import as_linear, shaken

WAYS = "loop", "compiled", "parallel"


def running(way, **options):
    layer = shaken(parallel=way == "parallel", **options)
    return layer.compile() if way == "compiled" else layer


def given_all(system, y, t, std=None):
    """The log-likelihood, and the mean `(T, d)` and covariance of the whole path, by conditioning it at once."""
    y, d, means, blocks = np.asarray(y), len(system.A), [], {}
    mean, cov = system.mean, system.cov
    for j, gap in enumerate(np.diff(np.asarray(t), prepend=0)):
        F, Q = system.transition(gap)
        means.append(mean := F @ mean)
        blocks |= {(j, i): F @ blocks[j - 1, i] for i in range(j)} | {(j, j): (cov := F @ cov @ F.T + Q)}
    joint = np.block([[blocks[j, i] if j >= i else blocks[i, j].T for i in range(len(y))] for j in range(len(y))])
    seen, mean = ~np.isnan(y.ravel()), np.concatenate(means)
    noise = np.tile(system.R.diagonal(), len(y)) if std is None else np.asarray(std).ravel() ** 2
    H = np.kron(np.eye(len(y)), system.H)[seen]
    S, error = H @ joint @ H.T + np.diag(noise[seen]), y.ravel()[seen] - H @ mean
    gain = np.linalg.solve(S, H @ joint).T
    likelihood = -(error @ np.linalg.solve(S, error) + np.linalg.slogdet(2 * math.pi * S)[1]) / 2
    return likelihood, (mean + gain @ error).reshape(-1, d), joint - gain @ H @ joint


@pytest.mark.parametrize("own_std", [False, True])
@pytest.mark.parametrize(
    ("way", "size", "read"), [("loop", 1, 1), ("loop", 3, 2), ("compiled", 2, 1), ("parallel", 3, 2)]
)
def test_a_group_is_an_exact_smoother_of_its_own_features(way, size, read, own_std):
    layer, (y, t) = running(way, features=3 * read, states=3 * size, groups=3, smooth=True), ragged(3 * read)
    std = (0.2 + torch.rand_like(y)).masked_fill(y.isnan() | t.isnan().unsqueeze(-1), NAN) if own_std else None
    mean, out = layer(y, t, t0=0, std=std)
    for b, n in enumerate((6, 4, 1)):
        features = (y[b, :n] - layer.filter.offset.detach()).split(read, -1)
        stds = std[b, :n].split(read, -1) if own_std else [None] * 3
        exact = [given_all(as_linear(layer, h), features[h], t[b, :n], stds[h]) for h in range(3)]
        close(out.log_likelihood[b], sum(likelihood for likelihood, _, _ in exact), 1e-9)
        close(mean[b, :n], np.concatenate([own for _, own, _ in exact], 1), 1e-9)
        close(out.std[b, :n] ** 2, np.concatenate([cov.diagonal().reshape(n, -1) for _, _, cov in exact], 1), 1e-9)
    close(out.posterior.covariance_matrix, out.covariance, 1e-9)
    close(out.posterior.mean, mean, 0)


def test_groups_are_layers_side_by_side():
    layer, (y, t) = shaken(4, 12, 6, groups=2), ragged(4)
    outs = []
    for group in range(2):
        part = pf.FilterLayer(2, 6, heads=3)
        part.load_state_dict({name: value.chunk(2)[group] for name, value in layer.state_dict().items()})
        outs.append(part(y.chunk(2, -1)[group], t)[1])
    out = layer(y, t)[1]
    close(out.step_log_likelihood, sum(own.step_log_likelihood for own in outs), 1e-12)
    for result in (lambda o: o.mean, lambda o: o.innovations, lambda o: o.prediction.quantile(0.2)):
        close(result(out), torch.cat([result(own) for own in outs], -1), 1e-10)
    close(out.prediction.covariance[0, 4], torch.block_diag(*(own.prediction.covariance[0, 4] for own in outs)), 1e-12)


@pytest.mark.parametrize("std", [None, torch.tensor([0.4, 0.9])])
def test_the_predictions_covariance_is_that_of_the_density_which_the_likelihood_reports(std):
    layer, first, line = shaken(2), torch.randn(1, 2), torch.linspace(-14, 14, 113)
    points = torch.cartesian_prod(line, line)
    out = layer(torch.stack([first.expand_as(points), points], 1), std=std)[1]
    mass = out.step_log_likelihood[:, 1].exp() * 0.25**2
    apart = points - mass @ points
    close(out.prediction.covariance[0, 1], (covariance := (apart.T * mass) @ apart), 1e-6)
    close(out.squared_distance[:, 1], (apart @ covariance.inverse() * apart).sum(-1), 1e-5)


@pytest.mark.parametrize("seed", range(10))
def test_in_parallel_every_result_and_gradient_is_the_loops(seed):
    torch.manual_seed(seed)
    size, steps, inputs = 1 + seed % 4, (1, 2, 3, 4, 5, 6, 7, 8, 12, 31)[seed], seed % 3
    loop = shaken(4, 2 * size, 2, groups=1 + seed % 2, inputs=inputs)
    (parallel := copy.deepcopy(loop)).filter.parallel = True
    t = (torch.rand(3, steps) * 10 ** torch.randint(-3, 3, (3, steps)).double() * (torch.rand(3, steps) > 0.2)).cumsum(
        1
    )
    t[torch.arange(steps) >= torch.tensor([[steps], [steps // 2 + 1], [1]])] = NAN
    y = torch.randn(3, steps, 4).masked_fill(torch.rand(3, steps, 4) < 0.4, NAN).requires_grad_()
    options = {
        "inputs": torch.randn(3, steps, inputs) if inputs else None,
        "prior": pf.Prior(torch.randn(2 * size), 3.0),
    }
    sides = []
    for layer in (loop, parallel):
        out, both = layer(y, t, **options)[1], layer.filter.smooth(y, t, differentiable=True, **options)
        torch.manual_seed(0)
        paths = layer.filter.sample_paths(y, t, samples=2, differentiable=True, **options)
        results = [out.mean, out.covariance, out.step_log_likelihood, out.state.density, both.mean, both.std, paths]
        sides.append([*results, gradients(sum(x.sin().sum() for x in results), layer, y)])
    for found, expected in zip(*sides, strict=True):
        assert expected.isfinite().all()
        close(found, expected, 1e-8)


class Launches(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, operation, types, arguments=(), keywords=None):
        self.count += not operation.is_view
        return operation(*arguments, **keywords or {})


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize(("device", "parallel"), [("cpu", True), ("meta", None)])
def test_a_thousand_steps_take_few_operations_if_asked_and_by_default_off_the_cpu(device, parallel, smooth):
    layer = pf.FilterLayer(2, 4, heads=2, parallel=parallel, smooth=smooth).to(device)
    with Launches() as launches:
        mean, out = layer(torch.randn(2, 1000, 2, device=device))
        (mean.sum() + out.log_likelihood.sum()).backward()
    assert launches.count < 5000


@pytest.mark.parametrize("way", WAYS)
def test_paths_have_the_exact_joint_distribution(way):
    layer, (y, t) = running(way, features=2, states=4, heads=2, time_scale=0.1), ragged()
    paths = layer.filter.sample_paths(y, t, t0=0, samples=4000)
    exact = [given_all(as_linear(layer, h), y[0] - layer.filter.offset.detach(), t[0]) for h in range(2)]
    drawn = torch.cat([own.flatten(1) for own in paths[:, 0].chunk(2, -1)], 1)
    close(drawn.mean(0), np.concatenate([mean.ravel() for _, mean, _ in exact]), 0.06)
    close(drawn.T.cov(), scipy.linalg.block_diag(*(cov for _, _, cov in exact)), 0.07)
    close(paths[:, 0, 1], paths[:, 0, 2], 1e-9)  # at one time
    with pytest.raises(ValueError, match="These paths need about"):
        layer.filter.sample_paths(y, t, samples=10**11)


@pytest.mark.parametrize("way", WAYS)
def test_the_smoother_and_its_paths_have_the_right_gradients(way):
    layer, (y, t) = running(way, features=2, states=4, heads=2, inputs=1, smooth=True), ragged(lengths=(4, 2))
    given = y.nan_to_num(), torch.rand(2, 4), torch.randn(2, 4, 1), torch.randn(2, 4), torch.rand(2, 4, 2)
    names, values = zip(*layer.named_parameters(), strict=True)

    def arguments(features, gaps, inputs, mean):
        times = (gaps + 0.1).cumsum(1).masked_fill(t.isnan(), NAN)
        return (features.masked_fill(y.isnan(), NAN), times), {"inputs": inputs, "t0": 0, "prior": pf.Prior(mean, 0.5)}

    def moments(*tensors):
        data, options = arguments(*tensors[:4])
        options |= {"std": tensors[4] + 0.3, "at": [0.7, 0.05, 9.0]}
        mean, out = torch.func.functional_call(layer, dict(zip(names, tensors[5:], strict=True)), data, options)
        return mean.sin().sum() + out.std.sum() + out.log_likelihood.sum()

    def paths(*tensors):
        data, options = arguments(*tensors)
        with torch.random.fork_rng():
            torch.manual_seed(0)
            return layer.filter.sample_paths(*data, samples=2, differentiable=True, **options).sin().sum()

    for loss, tensors in ((moments, (*given, *values)), (paths, given[:4])):
        assert torch.autograd.gradcheck(loss, [x.detach().requires_grad_() for x in tensors], fast_mode=True)


@pytest.mark.parametrize("way", WAYS)
def test_a_failed_sequence_spoils_no_smoothed_gradient(way):
    layer, y = running(way, on_failure="mask", smooth=True), torch.randn(3, 4, 3)
    y[1, 2] = 1e200
    with pytest.warns(pf.FilterWarning, match="1 of 3 sequences failed"):
        mean, _ = layer(y)
    assert mean[1].isnan().all()
    close(gradients(mean[::2].sum(), layer), gradients(layer(y[::2])[0].sum(), layer), 1e-10)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("std", [[0.0, 0.0], [0.0, 1.0], [1e4, 1e4]])
def test_heads_smooth_from_a_known_state_or_a_wide_prior(way, std):
    layer, y, t = running(way, states=2, heads=1, smooth=True), torch.randn(5, 3), torch.arange(5.0)
    system = as_linear(layer, 0)
    system.mean, system.cov = np.array([0.5, 0.0]), np.diag(std) ** 2
    mean, out = layer(y, t, prior=pf.Prior(system.mean, std))
    steps, _, _, means, covariances = system.kalman(y - layer.filter.offset.detach(), t)
    close(mean, means, 1e-6)
    close(out.covariance, covariances, 1e-6)
    close(out.step_log_likelihood, steps, 1e-6)


@pytest.mark.parametrize("compiled", [False, True])
def test_without_heads_the_layer_smooths_exactly_with_each_readings_deviation(compiled):
    layer, (y, t) = pf.FilterLayer(2, 2, solver=TIGHT, smooth=True), ragged(lengths=(5, 3))
    sensor, std = layer.filter.sensor, (0.2 + torch.rand_like(y)).masked_fill(y.isnan(), NAN)
    system = Linear(
        -0.1 * np.eye(2), 0.5 * np.eye(2), sensor.h.weight.detach().numpy(), np.eye(2), np.zeros(2), np.eye(2)
    )
    for given in (std, None):
        mean, out = (layer.compile() if compiled else layer)(y, t, t0=0, std=given)
        likelihood, means, joint = given_all(
            system, y[0] - sensor.h.bias.detach(), t[0], None if given is None else std[0]
        )
        close(out.log_likelihood[0], likelihood, 1e-7)
        close(mean[0], means, 1e-7)
        close(out.std[0].flatten() ** 2, joint.diagonal().copy(), 1e-7)
        assert gradients(mean.sum(), layer).isfinite().all()


@pytest.mark.parametrize("heads", [None, 2])
@pytest.mark.parametrize("inputs", [None, "by step", "constant"])
def test_deviations_equal_to_the_learned_noise_change_nothing_along_a_stream(heads, inputs):
    layer, (y, t) = pf.FilterLayer(2, 2, inputs=int(bool(inputs)), heads=heads), ragged(lengths=(6, 5))
    for name, parameter in layer.named_parameters():
        parameter.data += 0.3 * torch.randn_like(parameter) * ("noise" not in name and "sensor.std" not in name)
    states = [None, None]
    for rows, std in ((slice(2), 1.0), (slice(2, 3), None), (slice(3, 6), torch.ones(2, 3, 2))):
        u = {None: None, "by step": torch.randn(*t[:, rows].shape, 1), "constant": torch.randn(2, 1)}[inputs]
        found, expected = (
            layer(y[:, rows], t[:, rows], inputs=u, state=s, std=x)[1] for s, x in zip(states, (std, None), strict=True)
        )
        close(found.mean, expected.mean, 1e-9)
        close(found.innovations, expected.innovations, 1e-9)
        states = found.state, expected.state
    close(*(layer.filter.forecast(state, [9.0]).mean for state in states), 1e-9)


@pytest.mark.parametrize("heads", [None, 2])
@pytest.mark.parametrize("smooth", [False, True])
def test_results_at_other_times_are_those_of_empty_rows(heads, smooth):
    layer, y, std = pf.FilterLayer(2, 2, heads=heads, smooth=smooth), torch.randn(2, 3, 2), 0.1 + torch.rand(2, 3, 2)
    packed = (pack_padded_sequence(x, [3, 2], True) for x in (y, std))
    found, _ = layer(next(packed), [0.0, 1.0, 2.0], std=next(packed), at=[2.5, 0.5, 1.0])
    y[1, 2] = NAN
    wide = [torch.stack([x, torch.full_like(x, NAN)], 2).flatten(1, 2) for x in (y, std)]
    close(found, layer(wide[0], torch.arange(6) / 2, std=wide[1])[0][:, [5, 1, 2]], 1e-6)


def test_a_smoothing_layer_packs_stores_and_is_a_pytree():
    layer, y = shaken(smooth=True), torch.randn(2, 4, 3)
    packed, out = pickle.loads(pickle.dumps(layer))(pack_padded_sequence(y, [2, 4], True, enforce_sorted=False))
    close(pad_packed_sequence(packed, True)[0][0, :2], layer.filter.smooth(y[0, :2], [0, 1]).mean, 1e-10)
    assert not tree_map(torch.Tensor.detach, out).std.requires_grad


@pytest.mark.parametrize("heads", [None, 2])
def test_a_bad_deviation_is_named_or_fails_its_own_sequence(heads):
    y, std = torch.randn(3, 4, 2), torch.ones(3, 4, 2)
    std[1, 2, 0] = 0
    with pytest.raises(ValueError, match="is 0 in sequence 1 at step 2, feature 0"):
        pf.FilterLayer(2, 2, heads=heads)(y, std=std)
    with pytest.warns(pf.FilterWarning, match="1 of 3"):
        _, out = pf.FilterLayer(2, 2, heads=heads, on_failure="mask")(y, std=std)
    assert out.status.tolist() == [0, pf.Status.INVALID_ARGUMENT, 0]


@pytest.mark.parametrize("parallel", [False, True])
def test_groups_take_one_reading_at_a_time(parallel):
    layer, (y, t) = shaken(4, 8, 4, groups=2, parallel=parallel), ragged(4, (5, 5))
    stream = layer.stream(2)
    close(torch.stack([stream.step(y[:, j], t[:, j]).mean.clone() for j in range(5)], 1), layer(y, t)[0], 1e-9)


def test_a_deviation_too_fine_for_the_heads_warns():
    with pytest.warns(pf.FilterWarning, match="step 1, a feature's noise is under 1e-5"):
        shaken()(torch.zeros(2, 3), std=[[1.0], [1e-7]])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: pf.FilterLayer(3, 4, heads=2, groups=2), "groups must divide features and heads"),
        (lambda: pf.FilterLayer(4, 4, groups=2), "are for a layer with heads"),
        (lambda: pf.FilterLayer(4, 4, parallel=True), "are for a layer with heads"),
        (lambda: shaken(parallel="yes"), "parallel must be True, False or None"),
        (lambda: shaken(smooth=True).stream(), "cannot take one reading at a time"),
        (lambda: shaken(smooth=1), "smooth must be True or False"),
        (lambda: pf.FilterLayer(1, 1, degree=4, smooth=True), "smooth=True needs degree=2"),
        (lambda: pf.FilterLayer(1, 1, smooth=True)(torch.zeros(2, 1), sync=False), "with smooth=True needs heads"),
        (lambda: shaken()(torch.zeros(3, 3, 3), std=torch.ones(3, 3)), "std must be shaped like the features"),
        (lambda: shaken()(torch.zeros(5, 3), std=1.0, inputs=torch.ones(2)), "built for 0 inputs, but was given 2"),
        (lambda: shaken()(torch.zeros(2, 5, 3), std=1.0, inputs=torch.ones(5, 1)), r"\(2, 5, k\) or \(2, k\)"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
