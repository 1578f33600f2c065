"""Writes the files that a release stores, beside the results that it gives, for tests/test_stored.py.

Unpack the release, and run this from the repository's root:

    mkdir /tmp/release && git archive 5048588 torchpf | tar -x -C /tmp/release
    python -m tests.stored.write /tmp/release 5048588

Add a folder for each new release. Never write an old one again with later code.
"""

import io
import lzma
import pickle
import sys
from pathlib import Path

import torch


def saved(value):
    torch.save(value, file := io.BytesIO())
    return file.getvalue()


def model_record(models, name, build):
    """A model whose parameters have left their first values, and its state after two rows."""
    torch.manual_seed(0)
    model = build()
    with torch.no_grad():
        for parameter in model.parameters():
            parameter.add_(0.05 if name == "covariances" else 0.05 * torch.randn_like(parameter))
    state = models.run(name, model, slice(2)).state.detach()
    return {
        "whole": models.results(name, model),
        "resumed": models.results(name, model, slice(2, None), state),
        "torch.save": saved(model),
        "pickle": pickle.dumps(model),
        "state_dict": saved(model.state_dict()),
        "state": saved(state),
    }


def parts_record(pf, models, builders):
    """Objects that are stored outside a model."""
    import pandas as pd

    names = "gauss_hermite", "gram", "sos", "bounded", "mixture", "bounded_mixture"
    filters = {name: builders[name]() for name in names if name in builders}
    flows, families = ({name: getattr(model, part) for name, model in filters.items()} for part in ("flow", "family"))
    table = pd.DataFrame({"t": [0.0, 0.2, 0.5, 0.6], "y": [0.3, -0.2, 0.8, 0.1], "u": 1.0})
    data, model = pf.from_table(table, "t", "y", inputs="u"), builders["gaussian"]()
    projection, theta = pf.SOSProjection(2, 1, 1e-3), torch.tensor([-1.0, 0.5, 2.0])
    with torch.no_grad():
        outputs = {
            "filtered": model(data.y, data.t, inputs=data.inputs),
            "smoothed": model.smooth(data.y, data.t, inputs=data.inputs),
        }
    objects = {
        "flows": flows,
        "families": families,
        "projection": projection,
        "outputs": outputs,
        "simulation": (simulation := pf.simulate(model, data.t, inputs=data.inputs)),
        "history": (history := pf.fit(model, data.y, data.t, inputs=data.inputs, steps=2, optimizer="adam")),
        "error": pf.FilterError("It failed.", 1, 2, pf.Status(1)),
    }
    expected = {
        "flows": {name: models.rate(flow) for name, flow in flows.items()},
        "families": {name: models.rate_of_family(family) for name, family in families.items()},
        "projection": (theta, projection(theta)[0]),
        "outputs": {name: out.mean for name, out in outputs.items()},
        "simulation": simulation.y,
        "history": list(history),
    }
    if hasattr(pf, "summary"):
        objects["summary"] = pf.summary(model, data.y, data.t, inputs=data.inputs)
        expected["summary"] = str(objects["summary"])
    # A table holds pandas' own objects, whose pickles may not outlive its version, so those are left out.
    vars(data)["_keys"] = None
    objects["table"], expected["table"] = data, data.y
    return {"expected": expected, "stored": {name: saved(value) for name, value in objects.items()}}


def main(source, release):
    sys.path.insert(0, source)
    import torchpf as pf
    from tests.stored import models

    assert Path(pf.__file__).is_relative_to(source), pf.__file__
    torch.set_default_dtype(torch.float64)
    torch.set_num_threads(1)
    (folder := Path(__file__).parent / release).mkdir(exist_ok=True)
    builders = models.MODELS[release]
    records = {name: model_record(models, name, build) for name, build in builders.items()}
    for name, record in (records | {"parts": parts_record(pf, models, builders)}).items():
        (folder / f"{name}.xz").write_bytes(lzma.compress(saved(record), preset=9 | lzma.PRESET_EXTREME))


if __name__ == "__main__":
    main(*sys.argv[1:])
