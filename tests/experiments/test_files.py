"""The readers of data files, on files made here."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from experiments.shared import files


def test_matrices_come_in_the_order_asked_and_in_float64(tmp_path):
    scipy.io.savemat(path := tmp_path / "data.mat", {"a": np.uint8([[1], [2]]), "b": [[0.5, 3]], "unused": np.nan})
    b, a = files.read_matrices(path, ["b", "a"])
    assert (a.tolist(), b.tolist(), a.dtype) == ([[1], [2]], [[0.5, 3]], np.float64)


@pytest.mark.parametrize("value", ["text", 1j, np.ones((2, 2, 2)), np.ones((0, 0)), {"x": 1}, scipy.sparse.eye(2)])
def test_what_is_not_a_matrix_of_numbers_is_named(tmp_path, value):
    scipy.io.savemat(path := tmp_path / "data.mat", {"a": value})
    with pytest.raises(files.InputError, match="no matrix of numbers named a"):
        files.read_matrices(path, ["a"])


def test_a_matrix_that_is_missing_or_not_finite_is_named(tmp_path):
    scipy.io.savemat(path := tmp_path / "data.mat", {"a": [[1], [np.inf]]})
    with pytest.raises(files.InputError, match=r"named b. It needs b, a, and holds \['a'\]"):
        files.read_matrices(path, ["b", "a"])
    with pytest.raises(files.InputError, match="row 2 of a is not finite"):
        files.read_matrices(path, ["a"])
