"""Steady heat conduction in an L-shaped plate that is heated evenly and cooled at its edge."""

import functools

import skfem
from mlqmc_models.domain_field import DomainField
from skfem.helpers import dot, grad
from skfem.models.poisson import unit_load

HEATING = 1e4  # W/m^3
TERMS = 32


@skfem.BilinearForm
def conduction(u, v, w):
    return w.conductivity * dot(grad(u), grad(v))


def plate(level):
    return skfem.MeshTri.init_lshaped().refined(level + 2)


class Plate:
    inputs, dimension, vectorized, max_level = "normal", TERMS, False, 5

    def __init__(self):
        self.field = DomainField(plate(2).p.T, correlation_length=1, terms=TERMS, smoothness=2.5)
        self.discretisation = functools.cache(self.discretise)

    def discretise(self, level):
        mesh = plate(level)
        basis = skfem.Basis(mesh, skfem.ElementTriP1())
        centres = mesh.p[:, mesh.t].mean(axis=1).T
        return basis, unit_load.assemble(basis), self.field.lognormal_at(centres, mean=50, cov=0.3)

    def cost(self, level):
        return 4**level

    def output_meshes(self, level):
        return {"temperature": plate(level)}

    def evaluate(self, level, x):
        basis, areas, conductivity = self.discretisation(level)
        matrix = conduction.assemble(basis, conductivity=conductivity(x)[:, None])
        rise = skfem.solve(*skfem.condense(matrix, HEATING * areas, D=basis.get_dofs()))
        return {"temperature": rise, "average": areas @ rise / areas.sum()}
