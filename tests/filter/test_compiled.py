import copy

import pytest
import torch

import torchpf as pf
from tests.support import Linear, close, gradients, ragged, well


def compare(model, y, t, tolerance=1e-8, **options):
    compiled = copy.deepcopy(model).compile(**options)
    eager, found = model(y, t, t0=0), compiled(y, t, t0=0)
    close(found.covariance, eager.covariance, tolerance)
    close(found.step_log_likelihood, eager.step_log_likelihood, tolerance)
    close(gradients(found.log_likelihood.sum(), compiled), gradients(eager.log_likelihood.sum(), model), tolerance)


def test_the_compiled_gaussian_family_gives_the_eager_values_and_gradients():
    model = Linear.random().model(pf.Solver("euler", steps=16))
    model.sde = pf.SDE(pf.HybridDrift(3, model.sde.drift, hidden=[4]), pf.Positive([0.5] * 3))
    torch.nn.init.normal_(model.sde.drift.network[-1].weight, std=0.3)
    compare(model, *ragged(), fullgraph=True)


def test_the_compiled_gram_family_does_too_under_an_adaptive_solver():
    compare(well("gram"), *ragged(1, (4, 2)), fullgraph=True, backend="aot_eager")


def test_ragged_lengths_and_new_batch_sizes_compile_a_bounded_number_of_graphs():
    torch.compiler.reset()  # torch remembers from other models which sizes vary
    graphs = []
    model = well(solver=pf.Solver("euler", steps=8)).compile(backend=lambda graph, _: graphs.append(graph) or graph)
    counts = []
    for batch in range(2, 9):
        model(*ragged(1, (batch + 3, *range(2, batch + 1))))
        counts.append(len(graphs))
    assert counts[0] == 2
    assert counts[1:] == [4] * 6


def test_without_a_compiler_it_warns_and_runs_eagerly():
    missing = torch._inductor.config.patch({"cpp.cxx": (None, "no-such-compiler")})
    with missing, pytest.warns(pf.FilterWarning, match=r"no C\+\+ compiler"):
        compare(well(), *ragged(1), tolerance=0)


def test_inside_a_compiled_network_the_loop_is_not_traced():
    model, (y, t), graphs = well(), ragged(1), []
    network = torch.compile(lambda y: model(y.tanh(), t).mean.sin(), backend=lambda g, _: graphs.append(g) or g)
    close(network(y), model(y.tanh(), t).mean.sin(), 0)
    assert len(graphs) == 2
