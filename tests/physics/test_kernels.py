"""The closed forms of inertia, drag and the viscosity's derivative are what the forms say."""

import numpy as np
import pytest
from samples import both_methods, distorted_cube, periodic_channel

from mcsflow.discretisation.dofs import FacetDofs
from mcsflow.discretisation.operators.a_block import ABlock
from mcsflow.discretisation.spaces import Spaces
from mcsflow.meshes.topology import Topology
from mcsflow.physics.term import Term, a_block
from mcsflow.physics.terms.convection import Convection
from mcsflow.physics.terms.drag import Drag
from mcsflow.physics.terms.viscous import Method, Viscous
from mcsflow.physics.viscosity_jacobian import ShearRate, ViscosityJacobian


def noise(topology, seed):
    return np.random.default_rng([seed, topology.comm.rank]).normal(size=(topology.facets.owned, 6))


def inertia(topology, **more):
    shares = np.zeros(topology.facets.owned)
    shares[topology.exterior] = abs(noise(topology, 0)[topology.exterior, 0])
    return Convection(FacetDofs(topology), 1.3, 0.7, noise(topology, 1), shares, **more)


def assert_close(topology, ours, theirs, tolerance=1e-12):
    gap, size = (topology.comm.allreduce(np.vdot(a, a)) for a in (ours - theirs, theirs))
    assert gap < tolerance**2 * size


def by_form(topology, form):
    return a_block(FacetDofs(topology), [Term("the form", form)])


@pytest.mark.parallel([1, 3])
def test_the_closed_forms_are_those_of_firedrake():
    topology = Topology(distorted_cube())
    x, picard = noise(topology, 2), inertia(topology)
    drag = Drag(picard.spaces, 1 + topology.volumes)
    for term in (drag, picard, inertia(topology, is_newtons=True)):
        expected = by_form(topology, term.form).product(x)
        assert_close(topology, a_block(FacetDofs(topology), [term]).product(x), expected)

    compact = ABlock(FacetDofs(topology), a_block(FacetDofs(topology), [picard]).stand_ins)
    defined = by_form(topology, picard.preconditioning_form)
    assert_close(topology, compact.product(x), defined.product(x))
    assert_close(topology, compact.diagonal(), defined.diagonal())
    for matrix in (ABlock.assemble, ABlock.coarse_matrix):
        ours, theirs = matrix(compact), matrix(defined)
        ours.axpy(-1, theirs)
        assert ours.norm() < 1e-12 * theirs.norm()


def test_the_wind_crosses_a_periodic_seam():
    topology = Topology(periodic_channel(3, 2))
    x, term = noise(topology, 2), inertia(topology)
    expected = by_form(topology, term.form).product(x)
    assert_close(topology, a_block(FacetDofs(topology), [term]).product(x), expected)


@both_methods
def test_newtons_matrix_is_the_derivative_of_a_power_law(method):
    topology, index = Topology(distorted_cube(2)), 0.4
    spaces, method = Spaces(topology.mesh), Method.chosen(method, None)
    gauge, x, step = (
        ShearRate(FacetDofs(topology), method),
        noise(topology, 1),
        1e-6 * noise(topology, 2),
    )

    def viscous(x):
        return Viscous(spaces, method, gauge(x).rates ** (index - 1))

    ahead, behind = (
        a_block(FacetDofs(topology), [viscous(y)]).product(y) for y in (x + step, x - step)
    )
    terms = [viscous(x), ViscosityJacobian(gauge, gauge(x), viscous(x).nu, np.full(48, index - 1))]
    assert_close(
        topology, a_block(FacetDofs(topology), terms).product(2 * step), ahead - behind, 1e-7
    )
