"""Run under torchrun with two processes. Their shards are ragged, and in the second round one fails entirely."""

import warnings

import torch
from torch.nn.parallel import DistributedDataParallel

from tests.support import FIXED, close, gradients, ragged, well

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
    print("agree")
    torch.distributed.destroy_process_group()
