"""Run under torchrun with two processes. Their shards are ragged, and in the second round one fails entirely."""

import copy
import warnings

import torch
from torch.nn.parallel import DistributedDataParallel

import torchpf as pf
from tests.support import FIXED, close, gradients, ragged, well


def trained(model, y, t, factor):
    optimizer = torch.optim.Adam(model.parameters(), 0.05)
    for _ in range(3):
        optimizer.zero_grad()
        out = model(y, t)
        out = out[1] if isinstance(out, tuple) else out
        (factor * (out.mean[:, -1].square().sum() - out.log_likelihood.sum())).backward()
        optimizer.step()
    return torch.cat([p.detach().flatten() for p in model.parameters()])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.set_default_dtype(torch.float64)
    torch.manual_seed(0)
    torch.distributed.init_process_group("gloo")
    model, (y, t) = well(solver=FIXED, on_failure="mask"), ragged(1, (6, 5, 2, 4, 3))
    shared = DistributedDataParallel(model)
    rows, steps = (slice(0, 3), 6) if torch.distributed.get_rank() == 0 else (slice(3, 5), 4)
    for failing in ([3], [3, 4], []):
        inputs = torch.zeros(5, 1)
        inputs[failing] = 200
        expected = gradients(model(y, t, inputs=inputs).log_likelihood.sum(), model)
        model.zero_grad()
        (2 * shared(y[rows, :steps], t[rows, :steps], inputs=inputs[rows]).log_likelihood.sum()).backward()
        close(torch.cat([p.grad.flatten() for p in model.parameters()]), expected, 1e-10)
    for model, search in (
        (well(), False),
        (pf.FilterLayer(1, 6, heads=3), False),
        (pf.FilterLayer(1, 4, heads=2), True),
    ):
        alone = trained(copy.deepcopy(model), y, t, 1)
        assert not torch.allclose(alone, torch.cat([p.flatten() for p in model.parameters()]), atol=0.01)
        shared = DistributedDataParallel(model.compile(), find_unused_parameters=search)
        close(trained(shared, y[rows, :steps], t[rows, :steps], 2), alone, 1e-8)
        assert not getattr(model, "filter", model)._compiler.refusals
    for options in ({}, {"priors": {"sensor.std": torch.distributions.Gamma(4.0, 4.0)}, "starts": 2}):
        alone, shared = well(solver=FIXED), DistributedDataParallel(well(solver=FIXED))
        options |= {"steps": 4, "progress": False, "check": False}
        expected, found = pf.fit(alone, y, t, **options), pf.fit(shared, y[rows, :steps], t[rows, :steps], **options)
        close(torch.tensor(found), torch.tensor(expected), 1e-6)
        close(torch.stack(list(shared.parameters())), torch.stack(list(alone.parameters())), 1e-5)
    print("agree")
    torch.distributed.destroy_process_group()
