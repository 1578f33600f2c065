import types

from experiments import batch_speed


def test_a_slow_side_gets_no_larger_batch_and_a_missing_device_is_left_out(monkeypatch, capsys):
    def one_second_a_sequence(function, case, solver, compiled, gradient, repeats):
        assert function(case, solver, False, gradient, 0).log_likelihood.shape == (len(case.y),)
        return types.SimpleNamespace(warm=len(case.y))

    monkeypatch.setattr(batch_speed, "isolated", one_second_a_sequence)
    batch_speed.run(batch_speed.Config(["lorenz"], [1, 12, 30], steps=2, repeats=1, device="cuda:99", peer=False))
    printed = capsys.readouterr().out
    assert "no device 'cuda:99'" in printed
    assert "| lorenz | 12 | 12 |\n| lorenz | 30 |  |" in printed
