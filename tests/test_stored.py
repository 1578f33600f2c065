"""What earlier releases stored still loads and gives their results, and what is stored today names no private module.

tests/stored/write.py wrote the files, under each release.
"""

import copy
import inspect
import io
import lzma
import pickle
import pickletools
import sys

import pytest
import torch
from torch.nn.utils import parameters_to_vector, vector_to_parameters

import torchpf as pf
from tests.stored import models
from tests.support import ROOT, close, python
from torchpf import _compat

LATEST = "5048588"
RELEASES = pytest.mark.parametrize("release", models.MODELS)
CASES = pytest.mark.parametrize(
    ("release", "name"), [(release, name) for release, names in models.MODELS.items() for name in names]
)
# The numerics at degree 4 and up changed between the releases, so these models give the later one's results.
REFINED_SINCE = {("ec9e42d", "gram"), ("ec9e42d", "gram_coarse")}


def load(data, weights_only=False):
    return torch.load(io.BytesIO(data), weights_only=weights_only)


def record(release, name):
    return load(lzma.decompress((ROOT / "tests" / "stored" / release / f"{name}.xz").read_bytes()))


def whole_results(release, name):
    return record(LATEST if (release, name) in REFINED_SINCE else release, name)["whole"]


def part(release, name):
    """An object that the release stored outside a model, and what it gave there."""
    parts = record(release, "parts")
    return load(parts["stored"][name]), parts["expected"].get(name)


def agree(found, expected, tolerance=1e-9):
    assert found.keys() == expected.keys()
    for key, value in expected.items():
        close(found[key], value, tolerance)


def agree_on(name, model, expected, tolerance=1e-9, *arguments):
    """A mixture's stored gradient left out how its splits move. It is held to differences of the likelihood instead."""
    found = models.results(name, model, *arguments)
    if "mixture" in name:
        expected, gradient = dict(expected), found.pop("gradient")
        close(gradient, expected.pop("gradient"), 0.01)
        close(gradient, differences(name, model, *arguments), 1e-5)
    agree(found, expected, tolerance)


@torch.no_grad()
def differences(name, model, *arguments):
    start, slopes = parameters_to_vector(model.parameters()), []
    centre = models.run(name, model, *arguments).log_likelihood.sum()
    for step in 1e-7 * torch.eye(len(start)):
        vector_to_parameters(start + step, (moved := copy.deepcopy(model)).parameters())
        slopes.append((models.run(name, moved, *arguments).log_likelihood.sum() - centre) / 1e-7)
    return torch.stack(slopes)


@CASES
def test_a_pickled_model_gives_its_results_and_goes_on_from_its_state(release, name):
    stored = record(release, name)
    agree_on(name, load(stored["torch.save"]), whole_results(release, name))
    model = pickle.loads(pickle.dumps(pickle.loads(stored["pickle"])))  # stored again, in today's form
    state = load(stored["state"], weights_only=True)
    tolerance = 0.02 if (release, name) in REFINED_SINCE else 1e-9
    agree_on(name, model, stored["resumed"], tolerance, slice(2, None), state)


@CASES
def test_a_state_dict_loads_into_a_model_that_is_built_today(release, name):
    stored, model = record(release, name), models.MODELS[release][name]()
    model.load_state_dict(weights := load(stored["state_dict"], weights_only=True))
    assert list(model.state_dict()) == list(weights)
    agree(model.state_dict(), pickle.loads(stored["pickle"]).state_dict(), 0)
    if release == LATEST:  # the first release had another default solver
        state = load(stored["state"], weights_only=True)
        agree_on(name, model, stored["resumed"], 1e-9, slice(2, None), state)


@RELEASES
def test_bare_flows_and_families_give_their_rates(release):
    for kind, rate in (("flows", models.rate), ("families", models.rate_of_family)):
        objects, expected = part(release, kind)
        for stored in (objects, pickle.loads(pickle.dumps(objects))):
            agree({name: rate(value) for name, value in stored.items()}, expected)


@RELEASES
def test_a_projection_keeps_its_margin(release):
    projection, (theta, expected) = part(release, "projection")
    for stored in (projection, pickle.loads(pickle.dumps(projection))):
        close(stored(theta)[0], expected, 1e-8)


def test_stored_outputs_keep_their_moments():
    outputs, means = part(LATEST, "outputs")
    agree({name: out.mean for name, out in outputs.items()}, means, 0)
    close(outputs["filtered"].posterior.mean, means["filtered"], 1e-12)


@RELEASES
def test_what_the_tools_returned_still_loads(release):
    for name in ("simulation", "table"):
        stored, y = part(release, name)
        close(stored.y, y, 0)
    history, losses = part(release, "history")
    assert (history, history.dropped) == (losses, [0] * len(losses))
    error, _ = part(release, "error")
    assert (str(error), error.sequence, error.step, error.status) == ("It failed.", 1, 2, pf.Status(1))


def test_a_stored_summary_prints_as_it_did():
    summary, text = part(LATEST, "summary")
    assert str(summary) == text


@RELEASES
def test_a_covariance_that_was_stored_stays_positive_definite_under_an_optimiser(release):
    model = pickle.loads(record(release, "covariances")["pickle"])
    (cov := model.sensor.cov).grad = torch.eye(2)
    torch.optim.SGD([cov], lr=5.0).step()
    assert 0 < torch.linalg.eigvalsh(cov).min() < 0.1


def test_a_pickle_loads_before_torchpf_is_imported(tmp_path):
    (tmp_path / "model").write_bytes(record(LATEST, "heads")["pickle"])
    script = "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb')).filter.heads)"
    assert python("-c", script, tmp_path / "model") == "2\n"


def modules_named(value):
    """The modules of torchpf that a pickle of the value imports. Protocol 2, torch.save's, spells each one out."""
    operations = pickletools.genops(pickle.dumps(value, 2))
    named = {argument.split()[0] for operation, argument, _ in operations if operation.name == "GLOBAL"}
    return {module for module in named if module.startswith("torchpf")}


@CASES
def test_a_new_pickle_of_a_model_names_no_private_module(release, name):
    model = pickle.loads(record(release, name)["pickle"])
    assert modules_named([model, models.MODELS[release][name]()]) == {"torchpf"}


@pytest.mark.parametrize(
    "name",
    ["flows", "families", "projection", "simulation", "table", "history", "summary", "error"],
)
def test_a_new_pickle_of_a_part_names_no_private_module(name):
    value, _ = part(LATEST, name)
    assert type(pickle.loads(pickle.dumps(value))) is type(value)
    assert modules_named(value) == {"torchpf"}


class OwnPrior(pf.Prior):
    pass


def test_a_subclass_stays_itself_and_classes_keep_their_source():
    prior = OwnPrior([0.0], 1.0)
    assert {type(pickle.loads(pickle.dumps(prior))), type(copy.deepcopy(prior))} == {OwnPrior}
    assert inspect.getsource(pf.Prior).startswith("class Prior")


def test_a_solver_loads_with_weights_only_once_its_class_is_allowed():
    torch.save(solver := pf.Solver("rk4", steps=3), file := io.BytesIO())
    with torch.serialization.safe_globals([pf.Solver]):
        assert load(file.getvalue(), weights_only=True) == solver


def test_no_old_path_hides_a_module_of_today():
    for path in (entry.partition(":")[0] for entry in _compat._OLD_PATHS.split()):
        source = ROOT.joinpath("torchpf", *path.split("."))
        exists = source.with_suffix(".py").exists() or (source / "__init__.py").exists()
        assert hasattr(sys.modules[f"torchpf.{path}"], "__file__") == exists, path
