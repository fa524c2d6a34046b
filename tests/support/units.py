"""The same system in other units."""

from dataclasses import replace

import numpy as np
import scipy.io
import scipy.sparse as sp

from support import sweep


def in_other_units(sample, seed):
    """Each state and each equation by its own factor up to 1e±8, and time by one up to 1e±9.

    The Gramians are integrals over time. So B, C, H and N get the root of its factor, which keeps them as they are.
    """
    rng = np.random.default_rng([seed, 3])
    (rows, columns), rate = 10 ** rng.uniform(-8, 8, (2, len(sample.A))), 10.0 ** rng.choice([-9, -4, 0, 4, 9])
    changed = replace(sample, A=rate * sample.A, B=rate**0.5 * sample.B, C=rate**0.5 * sample.C)
    if sample.H is not None:
        changed = replace(changed, H=(*sample.H[:3], rate**0.5 * sample.H[3]), N=rate**0.5 * sample.N)
    return replace(changed, rows=columns if sample.J is not None else rows, columns=columns), rate


def slicot(path):
    """The model and its published Hankel singular values."""
    variables = scipy.io.loadmat(path)
    A, B, C = (sp.csr_matrix(variables[name]).toarray().astype(float) for name in "ABC")
    return sweep.Sample(A, np.eye(len(A)), B, C), np.sort(variables["hsv"].ravel())[::-1]
