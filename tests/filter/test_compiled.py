import copy
import io
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import nn

import torchpf as pf
from tests.compiler.drifts import DRIFTS
from tests.support import FIXED, Linear, close, gradients, ragged, well
from torchpf._compiler import cache

EULER = pf.Solver("euler", steps=8)


def agree(compiled, y, t, tolerance=1e-8, **keywords):
    """With the same module run eagerly."""
    eager = copy.copy(compiled)
    eager._compiler = None
    found, expected = (model(y, t, t0=0, **keywords) for model in (compiled, eager))
    for name in ("mean", "covariance", "step_log_likelihood", "status"):
        close(getattr(found, name), getattr(expected, name), tolerance)
    close(found.prediction.mean, expected.prediction.mean, tolerance)
    if torch.is_grad_enabled():
        others = [x for x in (y, t, *keywords.values()) if x.requires_grad]
        losses = (out.log_likelihood.sum() + out.mean.nansum() for out in (found, expected))
        close(*(gradients(loss, compiled, *others) for loss in losses), tolerance)
    return found


def hybrid(solver, hidden):
    model = Linear.random().model(solver)
    model.sde = pf.SDE(pf.HybridDrift(3, model.sde.drift, hidden=hidden), pf.Positive([0.5] * 3))
    nn.init.normal_(model.sde.drift.network[-1].weight, std=0.3)
    return model


def scalar(drift, solver=EULER):
    model = well(solver=solver)
    model.sde = pf.SDE(drift, pf.Positive(0.6))
    return model.compile()


@pytest.fixture
def traces(monkeypatch):
    """Grows by one for each program that is built."""
    built, build = [], cache.Program
    cache._entries.clear()
    monkeypatch.setattr(cache, "Program", lambda *arguments: built.append(None) or build(*arguments))
    return built


def test_the_gaussian_family_gives_the_eager_values_and_gradients_under_every_solver():
    model, (y, t) = hybrid(FIXED, [16, 16]).compile(), ragged()
    for options in ({"steps": 4}, {"steps": 4, "checkpoint": 2}, {"steps": 4, "adjoint": True}):
        model.solver = pf.Solver("rk4", **options)
        agree(model, y, t)
    for model.solver in (pf.Solver(), pf.Solver("covariance_euler", steps=8)):
        agree(model, y, t)


@pytest.mark.parametrize(("family", "solver"), [("gram", pf.Solver()), ("gram", FIXED), ("sos", pf.Solver())])
def test_the_other_families_do_too(family, solver):
    y, t = ragged(1, (4, 2))
    agree(well(family, solver=solver).compile(), y, t / 4)


def test_gradients_reach_readings_times_and_inputs():
    (y, t), inputs = ragged(1), torch.randn(3, 6, 1, requires_grad=True)
    agree(well(solver=EULER).compile(), y.requires_grad_(), t.requires_grad_(), inputs=inputs)


def test_float32_and_passes_without_gradients():
    model, (y, t) = well(solver=EULER).float().compile(), ragged(1)
    assert agree(model, y.float(), t, 1e-4).mean.dtype == torch.float32
    for mode in (torch.no_grad, torch.inference_mode):
        with mode():
            agree(model, y.float(), t, 1e-4)


def test_a_sequence_fails_as_it_does_eagerly():
    (y, t), inputs = ragged(1), torch.zeros(3, 6, 1)
    inputs[1, 2] = 101
    with pytest.warns(pf.FilterWarning, match="sequence 1 at step 3"):
        out = agree(well(solver=EULER, on_failure="mask").compile(), y, t, inputs=inputs)
    assert out.status.tolist() == [0, pf.Status.NON_FINITE_STEP, 0]


def test_lengths_batch_sizes_and_training_compile_nothing_more(traces):
    model = well(solver=EULER).compile()
    for batch in range(1, 12):
        model.sde.drift.depth.data += 0.01
        agree(model, torch.randn(batch, batch + 1, 1), torch.rand(batch, batch + 1).cumsum(1) / 4)
    agree(model, *ragged(1))
    agree(well(solver=EULER).compile(), *ragged(1))
    assert len(traces) == 1


def test_a_pass_of_several_segments_joins_up():
    y, t = ragged(1)
    with torch.no_grad():
        found, expected = (
            model(y, t, t0=0) for model in (well(solver=pf.Solver("midpoint", steps=2000)).compile(), well())
        )
    close(found.mean, expected.mean, 1e-4)


def test_a_constant_that_changes_is_followed(traces):
    rate, (y, t) = torch.zeros(1), ragged(1)
    model = scalar(lambda t, x: -rate * x)
    for _ in range(4):
        agree(model, y, t)
        rate += 0.3
    assert len(traces) == 2


def test_a_python_number_that_keeps_changing_is_followed_with_a_bounded_number_of_programs(traces, monkeypatch):
    monkeypatch.setattr(cache, "_MOST_TRACES", 2)
    rates, (y, t) = [1.0], ragged(1)
    model = scalar(lambda t, x: -rates[0] * x)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(5):
            agree(model, y, t)
            rates[0] += 0.1
    assert len(traces) == 5  # two of the whole pass, then two of its step, and its update
    (message,) = [str(w.message) for w in caught if w.category is pf.FilterWarning]
    assert "has changed 2 times" in message


def test_a_hook_that_is_added_later_is_followed():
    model, (y, t) = well(solver=EULER).compile(), ragged(1)
    before = agree(model, y, t).log_likelihood
    model.sde.drift.register_forward_hook(lambda module, arguments, drift: drift / 2)
    assert (agree(model, y, t).log_likelihood != before).all()


def test_a_parameter_that_is_only_read_detached_gets_no_gradient():
    rate = nn.Parameter(torch.ones(1))
    scalar(lambda t, x: -rate.detach() * x)(*ragged(1)).log_likelihood.sum().backward()
    assert rate.grad is None


def test_a_drift_may_be_the_gradient_of_a_potential():
    depth = well().sde.drift.depth
    model = scalar(lambda t, x: -torch.func.grad(lambda z: (depth * z**4 - z**2).sum() / 4)(x))
    model.depth = depth
    agree(model, *ragged(1))


def test_a_transform_that_is_refused_half_way_leaves_torch_as_it_was():
    model = scalar(lambda t, x: -torch.func.grad(lambda z: z.sort(-1).values.square().sum())(x))
    with pytest.warns(pf.FilterWarning, match="uses aten.sort"):
        agree(model, *ragged(1))
    agree(well(solver=pf.Solver("euler", steps=8, checkpoint=2)).compile(), *ragged(1))


def test_a_filter_runs_while_another_thread_compiles():
    model, (y, t), found = well(), ragged(1), []

    def backend(graph, _):
        with ThreadPoolExecutor(1) as pool:
            found.append(pool.submit(model, y, t).result().mean)
        return graph

    torch.compile(lambda x: x.sin(), backend=backend)(y)
    close(found[0], model(y, t).mean, 0)


def test_a_layer_compiles_its_filter(traces):
    layer, x = pf.FilterLayer(2, 1, hidden=[4], solver=EULER), torch.randn(3, 4, 2)
    expected = layer(x)[0]
    close(layer.compile()(x)[0], expected, 1e-8)
    assert len(traces) == 1


RATES = torch.tensor([1.0, 2.0, 0.5])


class Keeper(nn.Module):
    def forward(self, t, x):
        self.last = x.square()
        return -x


@pytest.mark.parametrize(
    ("drift", "reason"),
    [
        (lambda t, x: -x.sort(-1).values, "uses aten.sort"),
        (lambda t, x: x.mean() - x, "mixes the sequences"),
        (lambda t, x: x[0] / 2 - x, "mixes the sequences"),
        (lambda t, x: -x.flip(0), "mixes the sequences"),
        (lambda t, x: -x / len(x), "mixes the sequences"),
        (lambda t, x: -x * RATES[: len(x), None, None], "size of the batch"),
        (lambda t, x: -x * (t > 9).any() - x, "mixes the sequences"),
        (lambda t, x: (t * 900).to(torch.uint8) * 7 / 999 - x, "uint8"),
        (lambda t, x: -x * t[0], "mixes the sequences"),
        (lambda t, x: torch.tensor((-x).tolist()), "calls tolist"),
        (lambda t, x: torch.cond(x.sum() > 1e9, torch.sin, torch.neg, (x,)), "trace"),
        (lambda t, x: (x * 1j).square().real, "complex"),
        (lambda t, x: -torch.autograd.grad(x.requires_grad_().square().sum(), x, create_graph=True)[0], "trace"),
        (lambda t, x: -x if x.sum() < 1e9 else x, "cannot trace it whole"),
        (Keeper(), "keeps a tensor"),
    ],
)
def test_what_cannot_be_a_program_runs_eagerly_with_a_warning(drift, reason):
    y, t = torch.randn(3, 2, 1), torch.tensor([0.1, 0.2])
    with pytest.warns(pf.FilterWarning, match=f"fixed step to run eagerly.*{reason}"):
        agree(scalar(drift), y, t)


@pytest.mark.parametrize("solver", [pf.Solver(), EULER, pf.Solver(checkpoint=2)])
def test_a_second_derivative_is_refused_where_it_would_be_incomplete(solver):
    model = well(solver=solver) if solver.checkpoint else well(solver=solver).compile()
    loss = model(*ragged(1)).log_likelihood.sum()
    with pytest.raises(RuntimeError, match="cannot be differentiated twice"):
        torch.autograd.grad(loss, list(model.parameters()), create_graph=True)


def test_a_mistake_in_the_model_is_reported_as_it_is_eagerly():
    with pytest.raises(ValueError, match=r"drift must return the shape of x.* at step 1"):
        scalar(lambda t, x: x[..., 0])(*ragged(1))


def test_a_compiled_model_can_be_copied_and_stored():
    model, stored = well(solver=EULER).compile(), io.BytesIO()
    model.sensor.h = model.sde.drift
    expected = agree(model, *(data := ragged(1))).mean
    torch.save(model, stored)
    stored.seek(0)
    for other in (copy.deepcopy(model), torch.load(stored, weights_only=False)):
        close(other(*data, t0=0).mean, expected, 0)


def test_inductor_gives_the_eager_values_and_gradients():
    agree(well(solver=EULER).compile(fullgraph=True), *ragged(1))


def test_every_family_traces_whole_for_other_backends():
    agree(hybrid(pf.Solver("euler", steps=16), [4]).compile(fullgraph=True, backend="aot_eager"), *ragged())
    agree(well().compile(fullgraph=True, backend="aot_eager"), *ragged(1))
    agree(well("gram").compile(fullgraph=True, backend="aot_eager"), *ragged(1, (4, 2)))


def test_other_backends_get_a_bounded_number_of_graphs():
    torch.compiler.reset()  # torch remembers from other models which sizes vary
    graphs = []
    model = well(solver=EULER).compile(backend=lambda graph, _: graphs.append(graph) or graph)
    counts = []
    for batch in range(2, 9):
        model(*ragged(1, (batch + 3, *range(2, batch + 1))))
        counts.append(len(graphs))
    assert counts[0] == 2
    assert counts[1:] == [4] * 6


@pytest.mark.parametrize(
    ("compiler", "reason"), [("no-such-compiler", r"no C\+\+ compiler"), ("false", "compiler fails")]
)
def test_without_a_compiler_that_works_it_warns_once_and_runs_eagerly(monkeypatch, compiler, reason):
    monkeypatch.setenv("CXX", compiler)
    with pytest.warns(pf.FilterWarning, match=reason) as caught:
        agree(well().compile(), *ragged(1), tolerance=0)
    assert len(caught) == 1


def test_without_a_cache_it_builds_for_itself(monkeypatch, tmp_path):
    (tmp_path / "file").touch()
    monkeypatch.setenv("TORCHPF_CACHE_DIR", str(tmp_path / "file" / "cache"))
    agree(well().compile(), *ragged(1))


def test_a_backend_of_torchs_that_fails_leaves_the_filter_eager():
    with pytest.warns(pf.FilterWarning, match="torch.compile fails"):
        agree(well().compile(backend=lambda *_: 1 / 0), *ragged(1), tolerance=0)


@pytest.mark.filterwarnings("ignore:.*the state crosses a switch")  # some do, and fixed steps say so
@pytest.mark.parametrize("name", DRIFTS)
def test_what_people_write_compiles(name):
    sensor, prior = pf.GaussianSensor(lambda t, x, u: x[..., :2], 1.0), pf.Prior([0.1, 0.2, -0.3], 0.5)
    model = pf.ProjectionFilter(pf.SDE(DRIFTS[name](), 0.5), sensor, prior, solver=pf.Solver("midpoint", steps=1))
    y, t, inputs = torch.randn(5, 3, 2), torch.rand(5, 3).cumsum(1) / 5, torch.randint(3, (5, 3, 1)).double()
    for _ in range(2):  # the second time on other parameters than those of the trace
        agree(model.compile(), y, t, inputs=inputs)
        for parameter in model.parameters():
            parameter.data += 0.05 * torch.randn_like(parameter)


def test_a_backward_pass_in_python_that_changes_is_followed():
    class Reversed(torch.autograd.Function):
        strength = 1.0
        forward = staticmethod(lambda ctx, x: x.sin())
        backward = staticmethod(lambda ctx, gradient: gradient * Reversed.strength)

    model = scalar(lambda t, x: Reversed.apply(x.flatten()).view_as(x) * -1)
    for Reversed.strength in (1.0, -0.5):
        agree(model, *ragged(1))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("index", [lambda t: t * 10, lambda t: t / 0.1, lambda t: (t * 30 - 3).floor() / 3 + 1])
def test_an_index_that_lands_on_an_edge_is_torchs_own(dtype, index):
    model, table, t = (
        well(solver=pf.Solver("euler", steps=1)),
        torch.randn(61, dtype=dtype),
        torch.arange(60).to(dtype) * 0.1,
    )
    model.sde, model.sensor.h = pf.SDE(lambda t, x: -x, 0.5), lambda t, x: x + table[index(t).long()]
    agree(model.compile(), torch.randn(60, 1, dtype=dtype), t, 1e-3)


def test_a_scripted_network_keeps_its_gradients():
    network = torch.jit.script(nn.Sequential(nn.Linear(1, 4), nn.GELU(), nn.Linear(4, 1)))
    for _ in range(3):  # after which it runs as one node of autograd
        network(torch.ones(1, 3, 1, requires_grad=True)).sum().backward()
    model = pf.ProjectionFilter(
        pf.SDE(lambda t, x: network(x), 0.5), pf.GaussianSensor(lambda t, x: x, 1.0), pf.Prior([0], 1)
    )
    model.network = network
    with pytest.warns(pf.FilterWarning, match="TorchScript"):
        agree(model.compile(), *ragged(1))


def test_a_parameters_hook_is_applied_once_and_to_its_own_model_only():
    cache._entries.clear()
    hooked, seen = well().compile(), []
    hooked.sde.drift.depth.register_hook(lambda gradient: seen.append(1) or gradient * 0.1)
    agree(hooked, *ragged(1))
    assert len(seen) == 2
    agree(well().compile(), *ragged(1))


@pytest.mark.parametrize("solver", [pf.Solver(), EULER])
def test_smoothing_and_forecasting_give_the_eager_results(solver, traces):
    eager, (y, t) = hybrid(solver, [4]), ragged()
    model = copy.copy(eager).compile()
    close(model.smooth(y, t).covariance, eager.smooth(y, t).covariance, 1e-8)
    close(model.smooth(y, t).mean, eager.smooth(y, t).mean, 1e-8)
    assert len(traces) > 1
    close(*(m.forecast(m(y, t).state, [2.0, 2.1]).covariance for m in (model, eager)), 1e-8)


def test_inside_a_compiled_network_the_loop_is_not_traced():
    model, (y, t), graphs = well(), ragged(1), []
    network = torch.compile(lambda y: model(y.tanh(), t).mean.sin(), backend=lambda g, _: graphs.append(g) or g)
    close(network(y), model(y.tanh(), t).mean.sin(), 0)
    assert len(graphs) == 2
