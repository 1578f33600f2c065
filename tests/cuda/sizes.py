"""`python -m tests.cuda.sizes` builds the kernels of three models, and prints what they need. It needs no GPU."""

import io
import re
import time

import torch

import torchpf as pf
from experiments.shared import speed_cases
from torchpf._compiler import ProgramCache
from torchpf._compiler.backends.cpu.calls import Interpreter
from torchpf._compiler.backends.cuda import driver, kernel
from torchpf._compiler.trace import tracer
from torchpf._execution import runners


def strapdown(t, x, u):
    """Position, velocity, roll, pitch and yaw, driven by an accelerometer and a gyroscope."""
    (sr, sp, sy), (cr, cp, cy) = x[..., 6:].sin().unbind(-1), x[..., 6:].cos().unbind(-1)
    a, b, c, p, q, r = u.unbind(-1)
    side, down, turn = cr * b - sr * c, sr * b + cr * c, sr * q + cr * r
    ahead = cp * a + sp * down
    rates = cy * ahead - sy * side, sy * ahead + cy * side, cp * down - sp * a + 9.81
    return torch.cat([x[..., 3:6], torch.stack([*rates, p + turn * sp / cp, cr * q - sr * r, turn / cp], -1)], -1)


def calls():
    for name in ("lorenz", "mlp"):
        case = speed_cases.make(name, 2, 3)
        yield name, speed_cases.build(case.weights, case.mean, pf.Solver()), torch.tensor(case.y), {}
    sensor = pf.GaussianSensor(lambda t, x, u: x[..., :3], 0.5)
    model = pf.ProjectionFilter(pf.SDE(strapdown, 0.01), sensor, pf.Prior([0.0] * 9, 0.1))
    yield "inertial", model, torch.randn(2, 3, 3), {"inputs": torch.randn(2, 3, 6)}


class Reporting(Interpreter):
    def __init__(self, schedule):
        super().__init__(schedule)
        for architecture in ("sm_80", "sm_90"):
            start, log = time.process_time(), io.StringIO()
            driver.cubin((source := kernel.write_kernel(schedule)).text, architecture, log)
            seconds, registers = time.process_time() - start, re.findall(r"Used (\d+) registers", log.getvalue())[0]
            print(f"  {architecture}: {seconds:.1f} s, {registers} registers, {8 * source.slots:,} bytes a thread")


if __name__ == "__main__":
    torch.set_default_dtype(torch.float64)
    tracer._LARGEST_INLINED = -1  # as on a device
    runners.ProgramCache = lambda function, carried: ProgramCache(function, carried, Reporting)
    with torch.no_grad():
        for name, model, y, options in calls():
            print(name, flush=True)
            model.compile()(y, torch.arange(3) * 0.05, **options)
