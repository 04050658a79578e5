"""The peer: adaptive solves of -Laplace u = 1 with NGSolve, printing one line of JSON.

    python ngsolve_peer.py MESH.npz METHOD DEGREE TOLERANCE

`least-squares` is the algorithm of nils, with sparse Cholesky, until eta <= TOLERANCE.
`local` is what NGSolve's tutorials do: multigrid CG and the flux interpolation estimator, until the
true error on the L-shape is below TOLERANCE. `solve` assembles and solves once, and times that.
"""

import json
import sys
import time

import netgen.meshing
import ngsolve as ng
import numpy as np
from ngsolve import div, dx, grad

LSHAPE_ENERGY = 0.2140758026865
THETA = 0.5


def load_mesh(path: str) -> ng.Mesh:
    arrays = np.load(path)
    dimension = arrays["points"].shape[1]
    mesh = netgen.meshing.Mesh(dim=dimension)
    mesh.AddPoints(np.pad(arrays["points"], ((0, 0), (0, 3 - dimension))))
    inside = mesh.AddRegion("inside", dim=dimension)
    wall = mesh.AddRegion("wall", dim=dimension - 1)
    mesh.AddElements(dim=dimension, index=inside, data=arrays["cells"], base=0)
    mesh.AddElements(dim=dimension - 1, index=wall, data=arrays["facets"], base=0)
    return ng.Mesh(mesh)


def refine(mesh: ng.Mesh, squares: np.ndarray) -> None:
    """Doerfler marking, and one bisection of each marked cell."""
    order = np.argsort(-squares)
    count = np.searchsorted(np.cumsum(squares[order]), THETA * squares.sum()) + 1
    marked = np.zeros(mesh.ne, dtype=bool)
    marked[order[:count]] = True
    if mesh.dim == 3:
        mesh.ngmesh.Elements3D().NumPy()["refine"] = marked
        mesh.ngmesh.Elements2D().NumPy()["refine"] = False
    else:
        mesh.ngmesh.Elements2D().NumPy()["refine"] = marked
    mesh.Refine(onlyonce=True)


def solve_directly(
    stiffness: ng.comp.SumOfIntegrals, load: ng.comp.SumOfIntegrals, space: ng.FESpace
) -> ng.GridFunction:
    matrix = ng.BilinearForm(stiffness, symmetric=True).Assemble().mat
    vector = ng.LinearForm(load).Assemble().vec
    solution = ng.GridFunction(space)
    solution.vec.data = matrix.Inverse(space.FreeDofs(), inverse="sparsecholesky") * vector
    return solution


def galerkin(mesh: ng.Mesh, degree: int) -> ng.GridFunction:
    space = ng.H1(mesh, order=degree, dirichlet="wall")
    u, v = space.TnT()
    return solve_directly(grad(u) * grad(v) * dx, 1 * v * dx, space)


def least_squares(mesh: ng.Mesh, degree: int, tolerance: float) -> dict[str, float]:
    while True:
        u_h = galerkin(mesh, degree)
        fluxes = ng.HDiv(mesh, order=degree - 1, RT=True)
        sigma, tau = fluxes.TnT()
        flux = solve_directly(
            (sigma * tau + div(sigma) * div(tau)) * dx, (div(tau) - grad(u_h) * tau) * dx, fluxes
        )
        mismatch = flux + grad(u_h)
        functional = (mismatch * mismatch + (div(flux) - 1) ** 2).Compile()
        squares = ng.Integrate(functional, mesh, order=2 * degree, element_wise=True).NumPy()
        eta = float(np.sqrt(squares.sum()))
        if eta <= tolerance:
            return {"elements": mesh.ne, "accuracy": eta}
        refine(mesh, squares)


def local(mesh: ng.Mesh, degree: int, tolerance: float) -> dict[str, float]:
    space = ng.H1(mesh, order=degree, dirichlet="wall", autoupdate=True)
    u, v = space.TnT()
    stiffness = ng.BilinearForm(grad(u) * grad(v) * dx, symmetric=True)
    load = ng.LinearForm(1 * v * dx)
    multigrid = ng.Preconditioner(stiffness, "multigrid")
    u_h = ng.GridFunction(space, autoupdate=True, nested=True)
    flux = ng.GridFunction(ng.HDiv(mesh, order=degree - 1, autoupdate=True), autoupdate=True)
    while True:
        stiffness.Assemble()
        load.Assemble()
        residual = (load.vec - stiffness.mat * u_h.vec).Evaluate()
        u_h.vec.data += ng.CGSolver(stiffness.mat, multigrid.mat, tol=1e-3) * residual
        energy = ng.InnerProduct(u_h.vec, (2 * load.vec - stiffness.mat * u_h.vec).Evaluate())
        error = float(np.sqrt(LSHAPE_ENERGY - energy))
        if error <= tolerance:
            return {"elements": mesh.ne, "accuracy": error}
        flux.Set(grad(u_h))
        mismatch = flux - grad(u_h)
        squares = ng.Integrate(mismatch * mismatch, mesh, order=2 * degree, element_wise=True)
        refine(mesh, squares.NumPy())


def solve(mesh: ng.Mesh, degree: int, _tolerance: float) -> dict[str, float]:
    began = time.perf_counter()
    galerkin(mesh, degree)
    return {"elements": mesh.ne, "seconds": time.perf_counter() - began}


if __name__ == "__main__":
    path, method, degree, tolerance = sys.argv[1:]
    job = {"least-squares": least_squares, "local": local, "solve": solve}[method]
    ng.ngsglobals.msg_level = 0
    with ng.TaskManager():
        print(json.dumps(job(load_mesh(path), int(degree), float(tolerance))))
