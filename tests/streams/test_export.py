"""A step on a few rows goes through torch.export, and so to AOTInductor and ONNX."""

import io
import os

import pytest
import torch
from torch import nn

import torchpf as pf
from tests.streams.models import model_of
from tests.support import close

pytestmark = pytest.mark.filterwarnings("ignore:.*LeafSpec.*:FutureWarning")  # torch's own use


class Step(nn.Module):
    def __init__(self):
        super().__init__()
        self.filter = model_of(sensor=pf.GaussianSensor(lambda t, x: x, 0.3), solver=pf.Solver("euler", steps=1))

    def forward(self, y, t, state):
        out = self.filter(y, t, state=state)
        return out.mean, out.status, out.state


def arguments(model, sequences):
    y, t = torch.randn(sequences, 1, 2), 0.1 * torch.rand(sequences, 1)
    return y, t + 0.1, model.filter(y, t).state


@pytest.fixture(scope="module")
def exported():
    torch.set_default_dtype(torch.float64)
    sizes, batch = torch.export.ShapesCollection(), torch.export.Dim("batch")
    y, t, state = given = arguments(model := Step(), 3)
    for tensor in (y, t, state.density, state.time, state.status):
        sizes[tensor] = {0: batch}
    torch.export.save(torch.export.export(model, given, dynamic_shapes=sizes), file := io.BytesIO())
    return model, torch.export.load(io.BytesIO(file.getvalue()))


def assert_steps_alike(model, step):
    for sequences in (1, 7):
        y, t, state = arguments(model, sequences)
        found, expected = (f(y, t + 0.1, f(y, t, state)[2]) for f in (step, model))
        close(found[0], expected[0], 1e-12)
        close(model.filter.forecast(found[2], [1.0]).mean, model.filter.forecast(expected[2], [1.0]).mean, 1e-12)
    with pytest.raises(RuntimeError, match="out of range"):
        step(y, t - 1, state)


def test_a_saved_step_takes_any_batch(exported):
    model, program = exported
    assert_steps_alike(model, program.module())


def test_it_has_nothing_that_onnx_or_aotinductor_cannot_take(exported):
    nodes = exported[1].graph.nodes
    assert [node.target for node in nodes if "linalg_solve" in str(node.target) or "cholesky" in str(node.target)] == []
    messages = [node.args[1] for node in nodes if "_assert_async" in str(node.target)]
    assert messages
    assert not any('"' in message for message in messages)


def test_without_its_assertions_as_in_onnx_a_bad_argument_still_shows(exported):
    model, step = exported[0], exported[1].module()
    for node in [node for node in step.graph.nodes if "_assert_async" in str(node.target)]:
        step.graph.erase_node(node)
    step.recompile()
    y, t, state = arguments(model, 2)
    mean, status, _ = step(y, t - torch.tensor([[1.0], [0.0]]), state)
    assert (status.tolist(), mean.isnan().all(-1).flatten().tolist()) == (
        [pf.Status.INVALID_ARGUMENT, 0],
        [True, False],
    )


@pytest.mark.skipif(not os.environ.get("TORCHPF_SLOW_TESTS"), reason="it takes a minute: set TORCHPF_SLOW_TESTS=1")
def test_aotinductor_builds_it(exported, tmp_path):
    package = torch._inductor.aoti_compile_and_package(exported[1], package_path=str(tmp_path / "step.pt2"))
    assert_steps_alike(exported[0], torch._inductor.aoti_load_package(package))
