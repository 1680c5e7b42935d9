"""The training examples, in small form."""

import numpy as np

from examples import sparse_logistic, sparse_network


def test_sparse_network(tmp_path):
    in_the_loss, l1, groups = sparse_network.main(tmp_path / "network.png", epochs=110)
    assert in_the_loss.zeros == 0 and in_the_loss.accuracy > 0.95
    assert l1.zeros >= 0.9
    assert min(l1.accuracy, groups.accuracy) >= in_the_loss.accuracy - 0.015
    assert groups.neurons <= in_the_loss.neurons / 4
    assert (tmp_path / "network.png").stat().st_size


def test_sparse_logistic(tmp_path):
    ours, reference = sparse_logistic.main(tmp_path / "logistic.png", rounds=60)
    np.testing.assert_array_equal(ours == 0, reference == 0)
    np.testing.assert_allclose(ours, reference, atol=1e-5)
    assert 0 < np.count_nonzero(ours) < len(ours) / 2
    assert (tmp_path / "logistic.png").stat().st_size
