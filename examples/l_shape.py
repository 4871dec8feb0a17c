"""Heat an L-shaped plate towards a target, while it stays below a limit everywhere with probability 0.95.

    −Δy = u + ξ inside, y = 0 on the boundary, and ξ is a smooth Gaussian source.

Needs scikit-fem. Run: python examples/l_shape.py
"""

import numpy as np
import skfem
from scipy.spatial.distance import cdist
from skfem.models import laplace, mass

import hisrd

mesh = skfem.MeshTri.init_lshaped().refined(4)
basis = skfem.Basis(mesh, skfem.ElementTriP1())
inner = basis.complement_dofs(basis.get_dofs())
K = laplace.assemble(basis)[inner][:, inner]
M = mass.assemble(basis)[inner][:, inner]
nodes = mesh.p.T[inner]
cov = 4.0 * np.exp(-cdist(nodes, nodes, "sqeuclidean") / (2 * 0.4**2))

# The state equation in the form  A y + B ξ + C u = 0.
solution = hisrd.solve_control(
    A=K, B=-M, C=-M, cov=cov, target=1.0, alpha=1e-3, state_mass=M, control_mass=M, upper=1.3, p=0.95, seed=0
)
print(f"{solution.status}: J = {solution.objective:.5f}, probability {solution.probability:.4f}")
