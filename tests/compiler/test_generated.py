"""A lone sequence runs as generated code once that repays its build, and its results stay the same to the last bit."""

import os
import sys
import time

import pytest
import torch

import torchpf as pf
from tests.compiler import programs
from tests.compiler.programs import eagerly, traced
from tests.support import close, gradients, well
from torchpf._compiler import cache, library
from torchpf._compiler.backends import storage
from torchpf._compiler.backends.cpu import background, generated, toolchain


@pytest.fixture(autouse=True)
def empty_cache(monkeypatch, tmp_path):
    """For generated code alone, since the library is slow to build."""
    library()
    cached = toolchain.cached
    monkeypatch.setattr(toolchain, "cached", lambda *contents: tmp_path / cached(*contents).name)
    monkeypatch.setattr(cache, "_entries", [])
    monkeypatch.delenv("TORCHPF_GENERATE", raising=False)


def has_code(backend):
    return backend._generator._entry_points != generated.NONE


def with_gradients(results, leaves):
    torch.manual_seed(1)
    total = sum((x.nan_to_num() * torch.randn_like(x)).sum() for x in results)
    return [*results, *torch.autograd.grad(total, [x for x in leaves if x.requires_grad], retain_graph=True)]


def compare(monkeypatch, function, constants, arguments, carried=0):
    """Checks on two sequences, the second of which the code has not been tried on."""
    compiled, _, backend, _ = traced(function, constants, arguments, carried)
    for sequence in range(2):
        own = [x[sequence : sequence + 1] for x in arguments]
        outcomes = []
        for mode in ("always", "never"):
            monkeypatch.setenv("TORCHPF_GENERATE", mode)
            outcomes.append(with_gradients(compiled(*own), [*constants, *own]))
        expected = with_gradients(eagerly(function, constants, own, carried), [*constants, *own])
        for found, interpreted, torchs in zip(*outcomes, expected, strict=True):
            close(found, interpreted, 0)
            close(found, torchs, 1e-9)
    assert has_code(backend)


def test_every_function(monkeypatch):
    constants, x = (torch.randn(4, requires_grad=True),), torch.rand(2, 3, requires_grad=True)
    compare(monkeypatch, programs.every_function, constants, [x])


def test_loops_around_a_network_whose_layers_fill_no_tile(monkeypatch):
    arguments = programs.looped_arguments(2, 6, rows=7, width=7)
    compare(monkeypatch, programs.looped, programs.network_weights(7, 19), arguments, carried=2)


def test_a_step_that_is_too_long_is_left_to_the_interpreter(monkeypatch):
    monkeypatch.setattr(generated, "_MOST_ITERATIONS", 2)
    compare(monkeypatch, programs.looped, programs.network_weights(2, 3), programs.looped_arguments(2, 6, 1, 2), 2)


def test_a_filter_in_single_precision(monkeypatch):
    model, y, t, outcomes = well().float().compile(), torch.randn(1, 20, 1).float(), torch.rand(20).cumsum(0), []
    for mode in ("always", "never"):
        monkeypatch.setenv("TORCHPF_GENERATE", mode)
        out = model(y, t)
        outcomes.append([out.mean, out.log_likelihood, gradients(out.log_likelihood.sum(), model)])
    assert all(map(torch.equal, *outcomes))
    assert has_code(cache._entries[0].program.backend)


def sine():
    compiled, _, backend, _ = traced(lambda _, x: ((2 * x).sin(),), (), [torch.randn(2, 3, requires_grad=True)])

    def call(batch=1):
        x = torch.randn(batch, 3, requires_grad=True)
        close(compiled(x)[0], (2 * x).sin(), 1e-14)

    return call, backend


def test_it_is_built_only_after_enough_work_and_is_then_found_on_disk(tmp_path):
    call, backend = sine()
    call()
    assert backend._generator.interpreted > 0
    backend._generator.interpreted = 100
    call(batch=2)
    assert not list(tmp_path.iterdir())
    for _ in range(6000):
        call()
        if has_code(backend):
            break
        time.sleep(0.01)
    assert [x.suffix for x in tmp_path.iterdir()] == [".so"]

    call, backend = sine()
    call()
    assert has_code(backend)


def test_a_damaged_file_is_built_again_and_old_ones_make_room(monkeypatch, tmp_path):
    call, backend = sine()
    call()
    backend._generator._path.write_text("damaged")
    (old := tmp_path / "program-old.so").touch()
    os.utime(old, (0, 0))
    monkeypatch.setattr(storage, "_MOST_FILES", 1)
    monkeypatch.setenv("TORCHPF_GENERATE", "always")
    call, backend = sine()
    call()
    assert has_code(backend)
    assert not old.exists()


@pytest.mark.parametrize(
    ("macro", "reason"),
    [("sin(x)", "compiler fails"), ("sin sinh", "results differ"), ("cos cosh", "results differ")],
)
def test_code_that_fails_or_is_wrong_is_not_used(monkeypatch, macro, reason):
    source = generated._source
    edit = f"#include <math.h>\n#define {macro}\n"
    monkeypatch.setattr(generated, "_source", lambda *arguments: edit + source(*arguments))
    monkeypatch.setenv("TORCHPF_GENERATE", "always")
    call, backend = sine()
    with pytest.warns(pf.FilterWarning, match=reason):
        call()
    call()
    assert not has_code(backend)


def test_an_unknown_setting_is_refused(monkeypatch):
    call, _ = sine()
    monkeypatch.setenv("TORCHPF_GENERATE", "yes")
    with pytest.raises(ValueError, match="TORCHPF_GENERATE must be"):
        call()


def test_a_build_that_is_dropped_ends_and_leaves_nothing(tmp_path):
    build = background.Build([[sys.executable, "-c", "import time; time.sleep(60)"]], "", tmp_path / "program.so")
    (process,) = build._processes
    assert build.result(wait=False) is None
    del build
    assert process.poll() is not None
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("ccache g++ -m64", ["ccache", "g++", "-m64"]),
        (r"C:\mingw64\bin\g++.exe", [r"C:\mingw64\bin\g++.exe"]),
        (r'"C:\Program Files\LLVM\clang++.exe" -w', [r"C:\Program Files\LLVM\clang++.exe", "-w"]),
        ('"g++', []),
    ],
)
def test_how_cxx_is_split(command, words):
    assert toolchain.split_command(command) == words


def test_a_compiler_from_pip_is_the_last_resort(monkeypatch, tmp_path):
    (package := tmp_path / "some folder" / "ziglang").mkdir(parents=True)
    (package / "__init__.py").touch()
    (zig := package / "zig").touch(0o755)
    monkeypatch.syspath_prepend(package.parent)
    monkeypatch.delenv("CXX", raising=False)
    assert [command[0] for command in toolchain.compilers()][1:] == [str(zig)]
    monkeypatch.setenv("PATH", str(tmp_path))
    assert [command[:2] for command in toolchain.compilers()] == [[str(zig), "c++"]]
    monkeypatch.setenv("CXX", str(zig))
    assert toolchain.compilers() == [[str(zig)]]
