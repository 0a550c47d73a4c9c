"""The adjoint of the parallel flow through a cross-section, on one rank.

The speed w and the gradient G solve a(w, v) = (load, v) and ∫ w = rate / area, with a symmetric a.
So the adjoint speed z is another such flow, whose load is the weights and whose rate is zero.
"""

from dataclasses import dataclass, replace

import firedrake as fd
import numpy as np
import ufl

from mcsflow.adjoint.geometry import shape_derivative
from mcsflow.discretisation.matrices import divided
from mcsflow.physics.cross_section import SLIGHT_DRAG, CrossSection, SectionData


@dataclass(frozen=True, eq=False)
class SectionWeights:
    """The derivatives by the `SectionData`, by the flow rate and by each triangle's nodes."""

    flow_rate: float
    log_viscosity: np.ndarray
    drag: np.ndarray
    friction: np.ndarray
    inertia: float
    momentum: np.ndarray
    nodes: np.ndarray

    def split(self, counts: list[int], sliding: list[int]) -> list["SectionWeights"]:
        """The rows of ranks that have so many triangles, and so many sliding ones."""
        sizes = dict.fromkeys(("log_viscosity", "drag", "momentum", "nodes"), counts)
        parts = {
            name: np.split(getattr(self, name), np.cumsum(own)[:-1])
            for name, own in (sizes | {"friction": sliding}).items()
        }
        return [replace(self, **{n: parts[n][i] for n in parts}) for i in range(len(counts))]  # type: ignore[arg-type]


def through_section(
    section: CrossSection,
    flow_rate: float,
    data: SectionData,
    by_speeds: np.ndarray,
    by_shear: np.ndarray,
    moves: bool,
) -> SectionWeights:
    """The transposed derivative of `section.flow`. The nodes' part is zero unless it `moves`."""
    area = section.areas.sum()
    w, z, load = (fd.Function(section.load.function_space()) for _ in range(3))
    speeds, loads = section.speeds(flow_rate, data)
    section.write(w, speeds)
    section.write(load, loads)

    # On each triangle, area · shear² is the mean of |∇w|².
    shear = section.shear(speeds)
    weight, mean = (fd.Function(section.mu.function_space()) for _ in range(2))
    weight.dat.data_wo[:] = divided(by_shear, 2 * shear * area * section.sizes)[section.order]
    mean.dat.data_wo[:] = area * shear[section.order] ** 2
    of_shear = weight * (ufl.grad(w) ** 2 - mean) * fd.dx

    adjoint_load = fd.assemble(fd.derivative(of_shear, w))
    section.write(z, by_speeds)
    adjoint_load.dat.data[:] += z.dat.data_ro
    free = section.response(section.read(_projected(adjoint_load)))
    driven = section.response(np.ones_like(speeds))
    gradient = np.vdot(section.flux_weights, free) / np.vdot(section.flux_weights, driven)
    section.write(z, free - gradient * driven)

    functional = of_shear - section.friction(w, z) + (load * z - fd.Constant(gradient) * w) * fd.dx
    by_inertia = 0.0
    if data.momentum is not None:
        q = fd.TestFunction(fd.FunctionSpace(section.mesh, "DG", section.degree))
        w_low, z_low = (_projected(fd.assemble(f * q * fd.dx)) for f in (w, z))
        mass = w_low * z + w * z_low - w_low * z_low  # (Πw, Πz), in which Π may change
        functional -= section.inertia * mass * fd.dx
        by_inertia = -area * fd.assemble(mass * fd.dx)

    by_mu, by_brake, by_rub, by_load = (
        section.read(fd.assemble(fd.derivative(functional, f)))
        for f in (section.mu, section.brake, section.rub, load)
    )
    is_beside = section.beside >= 0
    by_friction = np.bincount(section.beside[is_beside], by_rub[is_beside], len(data.friction))
    return SectionWeights(
        flow_rate=gradient / area,
        log_viscosity=(by_mu + SLIGHT_DRAG * by_brake)[:, 0] * data.viscosity,
        drag=area * by_brake[:, 0],
        friction=area**0.5 * by_friction,
        inertia=by_inertia,
        momentum=area * by_load,
        nodes=_by_nodes(section, functional) if moves else np.zeros((len(speeds), 0, 3)),
    )


def _projected(moments: fd.Cofunction) -> fd.Function:
    """The discontinuous Function with these moments."""
    space = moments.function_space().dual()
    mass = fd.Tensor(fd.TrialFunction(space) * fd.TestFunction(space) * fd.dx)
    return fd.assemble(mass.inv * fd.AssembledVector(moments), tensor=fd.Function(space))


def _by_nodes(section: CrossSection, functional: ufl.Form) -> np.ndarray:
    """The shape derivative in space. The triangles at a node share it equally."""
    flat = fd.Function(section.mesh.coordinates.function_space())
    counts = np.bincount(flat.cell_node_map().values.ravel())
    flat.dat.data_wo[:] = sum(map(shape_derivative, functional.integrals())) / counts[:, None]
    return section.read(flat) @ section.surface.axes[:, 1:].T / section.areas.sum() ** 0.5
