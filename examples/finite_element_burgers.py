"""Assemble Burgers' equation with scikit-fem, reduce it, and compare the outputs. Runs on any number of ranks.

    v' = ν Δv − v (∂v/∂x + ∂v/∂y) + 10 χ u   on the unit square, with v = 0 on its boundary

χ marks the square (0.2, 0.4)², and the output is the mean of v over (0.6, 0.8)². Linear elements turn this into
M x' = −ν K x + H (x ⊗ x) + B u. The result is checked against the weak form, which never sees H.
"""

import argparse

import numpy as np
import skfem
from mpi4py import MPI
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import splu
from skfem.models.poisson import laplace, mass

import qbhpc

VISCOSITY = 0.05
TIMES = np.linspace(0, 2, 101)


def signal(t):
    return 0.3 * (1 + np.sin(2 * np.pi * t))


def patch(basis, low, high):
    """The integral of each basis function over the square (low, high)²."""
    return skfem.LinearForm(lambda test, w: test * np.all((low < w.x) & (w.x < high), axis=0)).assemble(basis)


def hessian(mesh, free, comm):
    """Each rank assembles its share of the elements. The entries may be in any rows, and repeats add up."""
    basis = skfem.Basis(mesh, skfem.ElementTriP1(), elements=np.arange(comm.rank, mesh.nelements, comm.size))
    form = skfem.TrilinearForm(lambda a, b, test, _: -a * (b.grad[0] + b.grad[1]) * test).elemental(basis)
    state = np.full(basis.N, -1)
    state[free] = np.arange(len(free))
    indices = state[form.indices]
    inside = (indices >= 0).all(axis=0)
    # scikit-fem puts the test function's index first.
    rows, i, j = indices[:, inside]
    return qbhpc.Hessian.from_entries(rows, i, j, form.data[inside])


def weak_form_output(basis, free, M, A, B, C, convection):
    transport = skfem.LinearForm(lambda test, w: -w.v * (w.v.grad[0] + w.v.grad[1]) * test)
    solve, v = splu(M.tocsc()).solve, basis.zeros()

    def slope(t, x):
        v[free] = x
        quadratic = transport.assemble(basis, v=basis.interpolate(v))[free] if convection else 0
        return solve(A @ x + quadratic + B * signal(t))

    return C @ solve_ivp(slope, TIMES[[0, -1]], np.zeros(len(free)), t_eval=TIMES, rtol=1e-6, atol=1e-9).y


def reduced_output(rom):
    def slope(t, x):
        return rom.A @ x + rom.H @ np.kron(x, x) + rom.B[:, 0] * signal(t)

    return rom.C[0] @ solve_ivp(slope, TIMES[[0, -1]], np.zeros(rom.order), t_eval=TIMES, rtol=1e-8, atol=1e-11).y


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--cells", type=int, default=30, help="squares on each side of the mesh")
    parser.add_argument("--order", type=int, default=20)
    options, comm = parser.parse_args(), MPI.COMM_WORLD

    points = np.linspace(0, 1, options.cells + 1)
    mesh = skfem.MeshTri.init_tensor(points, points)
    basis = skfem.Basis(mesh, skfem.ElementTriP1())
    free = basis.complement_dofs(basis.get_dofs())
    M, K = (form.assemble(basis)[free][:, free] for form in (mass, laplace))
    A, B, C = -VISCOSITY * K, 10 * patch(basis, 0.2, 0.4)[free], patch(basis, 0.6, 0.8)[free] / 0.2**2

    with qbhpc.QBSystem(E=M, A=A, B=B, C=C, H=hessian(mesh, free, comm), name="burgers-fem") as system:
        rom = qbhpc.balanced_truncation(system, order=options.order).rom

    if comm.rank == 0:
        print(f"{len(free)} states reduced to {rom.order}")
        full, linear = (weak_form_output(basis, free, M, A, B, C, convection) for convection in (True, False))
        for name, output in (("of the reduced model", reduced_output(rom)), ("without the quadratic term", linear)):
            print(f"output error {name}: {np.linalg.norm(output - full) / np.linalg.norm(full):.1e}")


if __name__ == "__main__":
    main()
