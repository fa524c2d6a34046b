"""The built-in lid-driven cavity."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.dense import whole

import qbhpc

# Ghia, Ghia and Shin, J. Comput. Phys. 48 (1982), tables I and II, at Re 100, on their grid of 128 cells.
U_AT = {7: -0.03717, 8: -0.04192, 9: -0.04775, 13: -0.06434, 22: -0.10150, 36: -0.15662, 58: -0.21090, 64: -0.20581}
U_AT |= {79: -0.13641, 94: 0.00332, 109: 0.23151, 122: 0.68717, 123: 0.73722, 124: 0.78871, 125: 0.84123}
V_AT = {8: 0.09233, 9: 0.10091, 10: 0.10890, 12: 0.12317, 20: 0.16077, 29: 0.17507, 30: 0.17527, 64: 0.05454}
V_AT |= {103: -0.24533, 110: -0.22445, 116: -0.16914, 121: -0.10313, 122: -0.08864, 123: -0.07391, 124: -0.05906}


def test_the_centreline_velocities_are_the_published_ones():
    k = 32
    with qbhpc.builtin_model("cavity", grid=k, reynolds=100) as system:
        steady = qbhpc.steady_state(system)
        steady.system.destroy()
    u, v = np.split(whole(steady.x), 2)
    centres = (np.arange(k) + 0.5) / k
    for published, line in ((U_AT, u.reshape(k, -1)[:, k // 2 - 1]), (V_AT, v.reshape(-1, k)[k // 2 - 1])):
        found = np.interp(np.array([*published]) / 128, centres, line)
        assert_allclose(found, [*published.values()], atol=0.02)


@pytest.mark.serial
def test_in_three_dimensions_the_steady_flow_is_mirrored_about_the_middle():
    k = 6
    with qbhpc.builtin_model("cavity", grid=k, dim=3) as system:
        steady = qbhpc.steady_state(system)
        steady.system.destroy()
    u, _, w = np.split(steady.x, 3)
    u, w = u.reshape(k, k, k - 1), w.reshape(k - 1, k, k)
    assert_allclose(u, u[::-1], atol=1e-12)
    assert_allclose(w, -w[::-1], atol=1e-12)
    assert u[:, -1].min() > 0.05 > np.abs(w).max() > 1e-3
    # As much flows back through each cross-section as the lid drags forward.
    assert_allclose(u.sum(axis=(0, 1)), 0, atol=1e-12)
