"""Merging nearly parallel columns."""

import numpy as np

from rdm_pyomo.lp.merging import merging_matrix


def test_heavy_columns_are_kept_apart_however_many_light_ones_there_are():
    random = np.random.default_rng(0)
    heavy = np.eye(40)  # no cut takes off many of these at once
    light = random.standard_normal((600, 40))
    merged = merging_matrix(np.vstack([heavy, light]), np.repeat([0.5, 1e-6], [40, 600]), 64)
    assert merged.shape == (640, 64)
    assert (merged.sum(axis=1) == 1).all()
    assert len(set(merged.indices[:40])) == 40


def test_identical_columns_share_a_group():
    columns = np.repeat(np.eye(3), 4, axis=0)
    groups = merging_matrix(columns, np.ones(12), 8).indices.reshape(3, 4)
    assert (groups == groups[:, :1]).all()
    assert len(set(groups[:, 0])) == 3
