"""The public models with a constraint or with zeros in E, and a flow solver on a basis of the null space."""

from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import scipy.io
import scipy.linalg as la
import scipy.sparse as sp
from scipy.integrate import solve_ivp

import qbhpc


@dataclass(frozen=True)
class Flow:
    """M v' = −(A/Re + L1 + L2) v − H (v ⊗ v) + Jᵀ p + B u + fv + fv_diff/Re + fv_conv,  J v = fp + fp_div."""

    file: str
    reynolds: int
    amplitude: float = 0.0
    t_end: float = 20.0

    @property
    def mapping(self):
        return {"E": "M", "A": f"-({1 / self.reynolds}*A+L1+L2)", "H": "-H", "C": "Cv", "J": "J", "g": "fp+fp_div"}

    @property
    def term(self):
        return f"fv+{1 / self.reynolds}*fv_diff+fv_conv"

    def arguments(self, data):
        """For the commands."""
        return [data / self.file, "--map", *map("=".join, self.mapping.items()), "--term", self.term, "--steady"]

    @contextmanager
    def steady(self, data, pressure=False):
        mapping = self.mapping | ({"Cp": "Cp"} if pressure else {})
        with qbhpc.load_system(data / self.file, mapping=mapping, terms=[self.term]) as system:
            steady = qbhpc.steady_state(system)
        with steady.system:
            yield steady

    @property
    def tests(self):
        """Two inputs that no model is built from."""
        ramp = f"{self.amplitude}*(1-exp(-t**2))"
        return [
            [f"{ramp}*sin(0.3*{k}*t+{k})" for k in range(1, 7)],
            [f"{ramp}*cos(0.2*{7 - k}*t-{k**2})" for k in range(1, 7)],
        ]

    def response(self, data, x0, formulas):
        """Cv v at 201 times, from SciPy alone."""
        file = scipy.io.loadmat(data / self.file)
        A, H, T = (
            file["A"] / self.reynolds + file["L1"] + file["L2"],
            file["H"].tocoo(),
            la.null_space(file["J"].toarray()),
        )
        (i, j), constant = np.divmod(H.col, len(x0)), file["fv"] + file["fv_diff"] / self.reynolds + file["fv_conv"]
        along = T @ la.solve(T.T @ (file["M"] @ T), T.T, assume_a="pos")
        u = compile(f"[{', '.join(formulas)}]", "u", "eval")

        def rate(t, v):
            force = file["B"] @ eval(u, vars(np), {"t": t}) + constant[:, 0] - A @ v
            return along @ (force - np.bincount(H.row, H.data * v[i] * v[j], len(v)))

        run = solve_ivp(rate, (0, self.t_end), x0, t_eval=np.linspace(0, self.t_end, 201), rtol=1e-7, atol=1e-8)
        return (file["Cv"] @ run.y).T


CAVITY, CYLINDER = (
    f"navier-stokes/{name}_Re1.mat" for name in ("drivencavity__mats_NV722", "cylinderwake__mats_NV5812")
)
FLOWS = {
    "cavity, Re 100": Flow(CAVITY, 100, 3.0),
    "cavity, Re 500": Flow(CAVITY, 500, 0.25),
    "cavity, Re 1000": Flow(CAVITY, 1000),
    "cylinder, Re 40": Flow(CYLINDER, 40, 8.0, 8.0),
}


def error(y, exact):
    """Over all outputs together, relative to their change."""
    return np.linalg.norm(y - exact) / np.linalg.norm(exact - exact[0])


def power_system(data):
    system = qbhpc.load_system(data / "descriptor/bips98_606.mat", mapping={"B": "b", "C": "c"})
    system.shift = 0.05
    return system


def rail_with_zeros(data):
    """The steel profile with every third row and column of E zeroed."""
    file = scipy.io.loadmat(data / "rail/rail_371.mat")
    kept = sp.diags(np.arange(371) % 3 > 0, dtype=float)
    return qbhpc.QBSystem(A=file["A"], B=file["B"], C=file["C"], E=kept @ file["E"] @ kept)


INDEX_ONE = {"bips98_606": power_system, "rail with zeros": rail_with_zeros}
