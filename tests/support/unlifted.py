"""The built-in models' equations as physics has them, before lifting to quadratic form."""

import numpy as np
import scipy.sparse as sp

from support.dense import response

CHAFEE_INFANTE_INPUTS = (lambda t: np.array([5 * t * np.exp(-t)]), lambda t: np.array([30 * (np.sin(np.pi * t) + 1)]))


def chafee_infante(v, u):
    padded = np.concatenate([u, v, v[-1:]])
    return np.diff(padded, 2) * (len(v) + 1) ** 2 + v - v**3


def chafee_infante_response(k, u):
    laplacian = sp.diags([1.0, -2.0, 1.0], [-1, 0, 1], (k, k)) + sp.coo_matrix(([1.0], ([k - 1], [k - 1])))

    def jacobian(t, v):
        return (laplacian * (k + 1) ** 2 + sp.diags(1 - 3 * v**2)).tocsc()

    return response(lambda t, v: chafee_infante(v, u(t)), lambda v: v[-1:], k, 4.0, jac=jacobian)


def fitzhugh_nagumo(v, w, u):
    epsilon, h = 0.015, 0.2 / (len(v) - 1)
    padded = np.concatenate([[v[0] + h * u[0]], v, v[-1:]])
    reaction = v * (v - 0.1) * (1 - v) - w + 0.05 * u[1]
    return epsilon * np.diff(padded, 2) / h**2 + reaction / epsilon, 0.5 * v - 2 * w + 0.05 * u[1]


def rc_ladder(v, u):
    """Kirchhoff's current law at each node, for the node voltages v."""

    def diode(voltage):
        return np.expm1(40 * voltage) + voltage

    along = diode(-np.diff(v))
    return np.append(u[0] - diode(v[0]), along) - np.append(along, 0)


def burgers(v, u):
    """v is an array with one axis for each dimension."""
    h = 1 / (len(v) + 1)
    x = np.arange(1, len(v) + 1) / (len(v) + 1)
    change = 10 * u[0] * np.prod(np.meshgrid(*[(x > 0.2) & (x < 0.4)] * v.ndim), axis=0)
    for axis in range(v.ndim):
        padded = np.moveaxis(np.pad(v, [(int(a == axis),) * 2 for a in range(v.ndim)]), axis, 0)
        second, first = np.diff(padded, 2, axis=0) / h**2, (padded[2:] - padded[:-2]) / (2 * h)
        change = change + 0.05 * np.moveaxis(second, 0, axis) - v * np.moveaxis(first, 0, axis)
    return change
