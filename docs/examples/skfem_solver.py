"""Solves -Laplace u = 1, with u = 0 on the boundary, by scikit-fem's linear elements.

nils run lshape.yaml --solver 'python skfem_solver.py {mesh} {solution}'
"""

import sys

import meshio
import skfem
from skfem.models.poisson import laplace, unit_load

mesh_file, solution_file = sys.argv[1:]

given = meshio.read(mesh_file, file_format="gmsh")
if "tetra" in given.cells_dict:
    kind, shape, element, dimension = "tetra", skfem.MeshTet, skfem.ElementTetP1(), 3
else:
    kind, shape, element, dimension = "triangle", skfem.MeshTri, skfem.ElementTriP1(), 2
cells = given.cells_dict[kind]

basis = skfem.Basis(shape(given.points[:, :dimension].T.copy(), cells.T.copy()), element)
matrix, load = laplace.assemble(basis), unit_load.assemble(basis)
u = skfem.solve(*skfem.condense(matrix, load, D=basis.get_dofs()))

meshio.write_points_cells(solution_file, given.points, [(kind, cells)], point_data={"u": u})
