"""Compiled factorisations against NumPy, on regular and singular matrices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pmmh.compiler import linalg


def covariances(size, rank):
    roots = np.random.default_rng(size).normal(size=(40, size, rank))
    return roots @ roots.mT


def test_a_regular_matrix(compiled):
    m, right = covariances(4, 6), np.random.default_rng(0).normal(size=(40, 4, 2))
    root = np.linalg.cholesky(m)
    assert_allclose(compiled(lambda m: linalg.factorise(m).root, m), root, atol=1e-12)
    solved = compiled(lambda m, b: linalg.factorise(m).solve(b[:, 0]), m, right)
    assert_allclose(solved, np.linalg.solve(m, right)[..., 0], rtol=1e-9)
    whitened = compiled(lambda m, b: linalg.factorise(m).whiten(b), m, right)
    assert_allclose(whitened, np.linalg.solve(root, right), rtol=1e-9)


@pytest.mark.parametrize("rank", [0, 1, 2, 3])
def test_a_singular_matrix(rank, compiled):
    m = covariances(4, rank)
    m[::2, 0] = m[::2, :, 0] = 0
    root = compiled(lambda m: linalg.factorise(m).root, m)
    assert_allclose(root @ root.mT, m, atol=1e-9)
    right = m.sum(axis=2)
    solved = compiled(lambda m, b: linalg.factorise(m).solve(b), m, right)
    assert_allclose(np.einsum("nij,nj->ni", m, solved), right, atol=1e-8)


def test_scales_far_apart_are_not_taken_for_singular(compiled):
    scales = np.array([1e7, 1, 1e-7, 1e-14])
    m = covariances(4, 6)
    root = compiled(lambda m: linalg.factorise(m).root, m * np.outer(scales, scales))
    assert_allclose(root / scales[:, None], np.linalg.cholesky(m), atol=1e-11)


def test_a_matrix_at_least_the_identity_keeps_its_pivots(compiled):
    def pivots(m):
        return linalg.factorise(m, at_least_identity=True).pivots

    m = np.eye(3) + covariances(3, 1)
    assert_allclose(compiled(pivots, m).prod(axis=1), np.linalg.det(m))
    assert compiled(pivots, np.eye(3) + 1e20 * covariances(3, 1)).min() >= 1


@pytest.mark.parametrize("empty_column", [False, True])
def test_triangularise(empty_column, compiled):
    m = np.random.default_rng(1).normal(size=(40, 5, 4))
    m[..., 1] *= not empty_column
    upper = compiled(lambda m: linalg.triangularise(m, 3), m)
    assert not np.tril(upper, -1).any()
    assert_allclose((upper.mT @ upper)[:, :3], (m.mT @ m)[:, :3], atol=1e-12)


def test_sandwich(compiled):
    outer, inner = np.random.default_rng(2).normal(size=(40, 2, 3)), covariances(3, 2)
    assert_allclose(compiled(linalg.sandwich, outer, inner), outer @ inner @ outer.mT, atol=1e-12)
