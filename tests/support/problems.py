"""Nonlinear test problems as a user would store them, each with its equation written out for SciPy."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np
import scipy.io
import scipy.sparse as sp
from scipy.integrate import solve_ivp

import qbhpc
from support.formats import first_rank


@dataclass(frozen=True)
class Problem:
    """x' = A x + B u + nonlinear(x). `order` and `pod` are a reference order, and POD-Galerkin's test error there."""

    variables: dict
    term: str
    nonlinear: Callable
    slope: Callable
    t_end: float
    ranges: list
    training: list = field(default_factory=list)
    tests: list = field(default_factory=list)
    order: int = 0
    pod: float = 0.0

    @property
    def x0(self):
        return self.variables.get("x0", np.zeros(self.variables["A"].shape[0]))

    def arguments(self, path):
        """Write the file, and return the arguments that give it to a command."""
        scipy.io.savemat(path, self.variables)
        return [str(path), "--term", self.term, *(["--map", "x0=x0"] if "x0" in self.variables else [])]

    def load(self, path, **options):
        """Through a file. Collective."""
        with first_rank() as writes:
            if writes:
                self.arguments(path)
        mapping = {"x0": "x0"} if "x0" in self.variables else {}
        return qbhpc.load_system(path, terms=[self.term], mapping=mapping, **options)

    def response(self, u, rtol=1e-9):
        """The outputs at 201 times, from SciPy's BDF."""
        A, B, C = (self.variables[name] for name in "ABC")
        formulas = [compile(text, "input", "eval") for text in ([u] if isinstance(u, str) else u)]

        def rhs(t, x):
            return A @ x + B @ [eval(formula, vars(np), {"t": t}) for formula in formulas] + self.nonlinear(x)

        times, jacobian = np.linspace(0, self.t_end, 201), lambda t, x: (A + self.slope(x)).tocsc()
        solution = solve_ivp(rhs, (0, self.t_end), self.x0, "BDF", times, rtol=rtol, atol=rtol / 100, jac=jacobian)
        assert solution.success, solution.message
        return (C @ solution.y).T

    def error(self, y, exact):
        """The worst output's, relative to its change."""
        change = exact - self.variables["C"] @ self.x0
        return (np.linalg.norm(y - exact, axis=0) / np.linalg.norm(change, axis=0)).max()


def unit(n, *indices):
    return 1.0 * (np.arange(n)[:, None] == indices)


def insulated(k, length):
    gradient = k / length * sp.diags([-1.0, 1.0], [0, 1], (k - 1, k))
    return -gradient.T @ gradient


def differences(k, length):
    """Central first and second differences on k interior points, with zero at both ends."""
    h = length / (k + 1)
    return sp.diags([-0.5 / h, 0.5 / h], [-1, 1], (k, k)), sp.diags([1.0, -2.0, 1.0], [-1, 0, 1], (k, k)) / h**2


def burgers(k=40):
    first, second = differences(k, 1)
    G, points = sp.kronsum(first, first).tocsr(), np.arange(1, k + 1) / (k + 1)
    heated, observed = (np.kron(*[1.0 * (points > low) * (points < low + 0.2)] * 2) for low in (0.2, 0.6))
    return Problem(
        {
            "A": 0.05 * sp.kronsum(second, second),
            "B": 10 * heated[:, None],
            "C": observed[None] / observed.sum(),
            "G": G,
        },
        "-x*(G@x)",
        lambda x: -x * (G @ x),
        lambda x: -sp.diags(x) @ G - sp.diags(G @ x),
        4.0,
        [(0, 6)],
        ["3*(1+sin(2*pi*t))", "3*(1+tanh(20*sin(pi*t)))"],
        ["3*(1+cos(5*t)*sin(1.3*t))", "15*t*exp(-t)"],
        20,
        2.4e-3,
    )


def chafee(k=500):
    A = differences(k, 1)[1] + sp.diags(1 + (k + 1) ** 2 * unit(k, k - 1)[:, 0])
    return Problem(
        {"A": A, "B": (k + 1) ** 2 * unit(k, 0), "C": unit(k, k - 1).T},
        "-x**3",
        lambda x: -x * x * x,
        lambda x: sp.diags(-3 * x**2),
        4.0,
        [(0, 60)],
        ["2*(1+sin(3*t))", "30*(1-cos(2*t))", "30*(1+tanh(20*sin(pi*t)))"],
        ["5*t*exp(-t)", "30*(sin(pi*t)+1)"],
        8,
        1.6e-3,
    )


def neuron(k=500):
    epsilon, h, one = 0.015, 0.2 / (k - 1), sp.identity(k)
    A = sp.bmat([[epsilon * insulated(k, k * h) - 0.1 / epsilon * one, -one / epsilon], [0.5 * one, -2 * one]])
    gain = np.repeat([1 / epsilon, 0], k)
    B = np.column_stack([epsilon / h * unit(2 * k, 0), np.repeat([0.05 / epsilon, 0.05], k)])
    return Problem(
        {"A": A.tocsr(), "B": B, "C": unit(2 * k, 0, k).T, "gain": gain},
        "gain*(1.1*x**2-x**3)",
        lambda x: gain * x * x * (1.1 - x),
        lambda x: sp.diags(gain * (2.2 * x - 3 * x**2)),
        10.0,
        [(0, 20), (1, 1)],
        [["3e4*t**3*exp(-12*t)", "1"], ["5e4*t**3*exp(-20*t)", "1"], ["10*(1+sin(t))", "1"]],
        [["5e4*t**3*exp(-15*t)", "1"], ["10*(sin(2*t)+1)*exp(-t)", "1"]],
        14,
        1.1e-3,
    )


def ladder(k=500):
    S = sp.diags([np.ones(k - 1), 2 * unit(k, 0)[:, 0] - 1], [-1, 0]).tocsr()
    F = -S.T.tocsr()
    return Problem(
        {"A": F @ S, "B": unit(k, 0), "C": unit(k, 0).T, "F": F, "S": S},
        "F@(exp(40*(S@x))-1)",
        lambda x: F @ np.expm1(40 * (S @ x)),
        lambda x: F @ sp.diags(40 * np.exp(40 * (S @ x))) @ S,
        10.0,
        [(0, 150)],
        ["5*(1-cos(t))", "15*t", "75*(1+tanh(20*sin(pi*t/2)))"],
        ["5*(sin(2*pi*t/10)+1)", "10*t**2*exp(-t/5)"],
        10,
        1.7e-5,
    )


def radiation(k=500):
    return Problem(
        {"A": 0.02 * insulated(k, 1), "B": k * unit(k, 0), "C": unit(k, k // 10).T, "x0": np.ones(k)},
        "-0.2*(x**4-1)",
        lambda x: -0.2 * (x**4 - 1),
        lambda x: sp.diags(-0.8 * x**3),
        10.0,
        [(0, 0.3)],
        ["0.15*(1+sin(1.5*t))", "0.15*(1+tanh(20*sin(t)))"],
        ["0.2*t**2*exp(-0.7*t)", "0.12*(1+sin(t*t/3))"],
        8,
        1.5e-4,
    )


def kuramoto(k=400):
    (D1, D2), points = differences(k, 12), 12 * np.arange(1, k + 1) / (k + 1)
    return Problem(
        {"A": -D2 - D2 @ D2, "B": np.exp(-((points[:, None] - 3) ** 2)), "C": unit(k, k // 3).T, "G": D1},
        "-G@(x**2/2)",
        lambda x: -D1 @ (x**2 / 2),
        lambda x: -D1 @ sp.diags(x),
        20.0,
        [(0, 1)],
        ["0.5*(1+sin(t))", "0.5*(1+tanh(20*sin(t/3)))"],
        ["0.4*t*exp(-t/5)", "0.5+0.3*cos(2*t)"],
        10,
        3.8e-4,
    )


SIX = {make.__name__: make for make in (burgers, chafee, neuron, ladder, radiation, kuramoto)}


@cache
def reference(name, test):
    """The response of one of the six to its test input of that number."""
    problem = SIX[name]()
    return problem.response(problem.tests[test])


def errors_on_tests(name, rom):
    problem = SIX[name]()
    runs = (qbhpc.simulate_rom(rom, u, problem.t_end, rtol=1e-9) for u in problem.tests)
    return [problem.error(run.y, reference(name, k)) for k, run in enumerate(runs)]


def fisher(k=300):
    """A population that invades from the left end, where it is fed. The empty state is unstable."""
    A = 0.01 * insulated(k, 1)
    return Problem(
        {"A": A, "B": k * unit(k, 0), "C": unit(k, k // 4, k // 2).T},
        "x*(1-x)",
        lambda x: x * (1 - x),
        lambda x: sp.diags(1 - 2 * x),
        6.0,
        [(0.01, 0.2)],
        tests=["0.1+0.08*sin(2*t)", "0.02+0.15*t*exp(1-t)"],
    )


def reactor(k=200):
    """A cooled tube with an exothermic reaction: concentration, then temperature. The input heats the inlet."""
    one, flow = sp.identity(k), k * sp.diags([1.0, -1.0], [-1, 0], (k, k)) + insulated(k, 1) / 5
    Sc, St, F = (
        sp.hstack([one, 0 * one]).tocsr(),
        sp.hstack([0 * one, one]).tocsr(),
        sp.vstack([-0.1 * one, 0.05 * one]),
    )
    feed = k * unit(2 * k, 0)[:, 0]

    def rate(x):
        return np.exp(25 - 25 / (1 + x[k:]))

    return Problem(
        {
            "A": sp.block_diag([flow, flow - 2.5 * one], "csr"),
            "B": k * unit(2 * k, k),
            "C": unit(2 * k, k - 1, 2 * k - 1).T,
            "x0": np.repeat([1.0, 0.0], k),
            **{"F": F.tocsr(), "Sc": Sc, "St": St, "feed": feed},
        },
        "feed+F@((Sc@x)*exp(25-25/(1+St@x)))",
        lambda x: feed + F @ (x[:k] * rate(x)),
        lambda x: F @ (sp.diags(rate(x)) @ Sc + sp.diags(x[:k] * rate(x) * 25 / (1 + x[k:]) ** 2) @ St),
        5.0,
        [(-0.05, 0.15)],
        tests=["0.05+0.09*sin(3*t)", "0.14*t*exp(1-t)"],
    )


def porous(k=300):
    """A wall whose conductivity 0.05 e^T grows with its temperature, with a heat flux at each face."""
    G, mean = (sp.diags(weights, [0, 1], (k - 1, k)).tocsr() for weights in ([-1.0 * k, k], [0.5, 0.5]))
    return Problem(
        {"A": -0.5 * sp.identity(k), "B": k * unit(k, 0, k - 1), "C": unit(k, k // 3).T, "G": G, "P": mean},
        "-0.05*G.T@(exp(P@x)*(G@x))",
        lambda x: -0.05 * G.T @ (np.exp(mean @ x) * (G @ x)),
        lambda x: -0.05 * G.T @ sp.diags(np.exp(mean @ x)) @ (G + sp.diags(G @ x) @ mean),
        8.0,
        [(0, 1), (-0.1, 0.3)],
        tests=[["0.5+0.5*sin(t)", "0.1+0.2*cos(3*t)"], ["t*exp(1-t)", "0.25*sin(t/3)"]],
    )


FURTHER = {make.__name__: make for make in (fisher, reactor, porous)}


def many_inputs(k=20):
    """Burgers with six heated patches and four observed ones."""
    problem, points = burgers(k), np.arange(1, k + 1) / (k + 1)

    def patch(x, y):
        return np.kron(*(np.exp(-(((points - centre) / 0.08) ** 2)) for centre in (x, y)))

    B = np.column_stack([10 * patch(x, y) for x in (0.2, 0.5, 0.8) for y in (0.25, 0.7)])
    C = np.array([patch(x, y) for x in (0.35, 0.65) for y in (0.4, 0.85)]) / k
    return replace(
        problem,
        variables={**problem.variables, "B": B, "C": C},
        ranges=[(-0.5, 0.5)] * 6,
        training=[[f"0.5*(1-exp(-t*t))*sin({0.6 * j:g}*t+{j})" for j in range(1, 7)]],
        tests=[[f"0.5*(1-exp(-t*t))*cos({0.9 * (7 - j):g}*t-{j * j})" for j in range(1, 7)]],
    )
