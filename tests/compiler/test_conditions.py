"""Where torch raises for a value, a compiled filter fails that sequence. Where torch does not, the two agree."""

import pytest
import torch
import torch.nn.functional as F

import torchpf as pf
from tests.support import close

TABLE = torch.tensor([0.5, 1.0, 3.0], dtype=torch.float64)


def rows(i):
    return TABLE.expand(*i.shape[:-1], 3)


# Each is a function of the code `(..., 1)`, with the codes that torch refuses.
READS = {
    "index": (lambda i: TABLE[i], (-4, 3)),
    "comparison": (lambda i: TABLE[i] > 0.7, (-4, 3)),
    "discarded": (lambda i: torch.where(i < 3, TABLE[i], 1), (-4, 3)),
    "embedding": (lambda i: F.embedding(i[..., 0], TABLE[:, None]), (-4, -1, 3)),
    "one_hot": (lambda i: F.one_hot(i, 3).argmax(-1), (-4, -1, 3)),
    "gather": (lambda i: rows(i).gather(-1, i), (-4, -1, 3)),
    "index_select": (lambda i: TABLE.index_select(0, i.flatten()).view(i.shape), (-4, -1, 3)),
    "scatter": (lambda i: rows(i).scatter(-1, i, 2.0)[..., :1], (-4, -1, 3)),
    "scatter_add": (lambda i: rows(i).scatter_add(-1, i, i.double())[..., 1:2], (-4, -1, 3)),
    "division": (lambda i: 7 // (i + 1) > 2, (-1,)),
    "singular": (lambda i: torch.linalg.inv(i[..., None] - 3.0)[..., 0] > 0, (3,)),
}


def model_with(read, place):
    def part(name, t, x, u):
        return x * (1 + read(u.long()) / 9) if name == place else x

    sde = pf.SDE(lambda *a: -part("drift", *a), 0.5, jump=lambda *a: part("jump", *a))
    sensor = pf.GaussianSensor(lambda *a: part("sensor", *a), 0.3)
    solver = pf.Solver() if place == "drift" else pf.Solver("euler", steps=1)
    return pf.ProjectionFilter(sde, sensor, pf.Prior([0.2], 1.0), solver=solver, on_failure="mask")


@pytest.mark.parametrize(
    ("name", "place"), [*((name, "sensor") for name in READS), ("embedding", "drift"), ("comparison", "jump")]
)
def test_a_sequence_fails_if_and_only_if_torch_raises(name, place):
    (read, refused), codes = READS[name], [0, 1, 2, 0, -4, -1, 3]
    y, t, inputs = torch.randn(7, 6, 1), torch.arange(6) * 0.1, torch.ones(7, 6, 1)
    inputs[:, 4, 0] = torch.tensor(codes)  # past the steps on which a program is checked
    with torch.no_grad():
        with pytest.warns(pf.FilterWarning, match="sequences failed"):
            out = model_with(read, place).compile()(y, t, inputs=inputs)
        assert (out.status != 0).tolist() == [code in refused for code in codes]
        eager, good = model_with(read, place), out.status == 0
        close(out.mean[good], eager(y[good], t, inputs=inputs[good]).mean, 1e-8)
    for code in refused:
        with pytest.raises((IndexError, RuntimeError)):
            read(torch.tensor([[code]]))
