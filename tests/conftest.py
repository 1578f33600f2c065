import hypothesis
import matplotlib
import pytest
import torch
from matplotlib import pyplot

matplotlib.use("Agg")
torch.set_num_threads(1)  # the tensors are small, so threads only wait for each other
hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
hypothesis.settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="the device that tests/test_device.py compares with the CPU")


@pytest.fixture(autouse=True)
def seeded_float64():
    torch.manual_seed(0)
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    pyplot.close("all")
