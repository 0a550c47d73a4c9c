"""The default preconditioner: block triangular, with one multigrid cycle for the A-block."""

import numpy as np
from petsc4py import PETSc

from mcsflow.discretisation.matrices import as_vector
from mcsflow.preconditioners import BlockTriangular, SchurApproximation
from mcsflow.preconditioners.saddle import LaplacianSolver
from mcsflow.solvers import augmentation, darcy
from mcsflow.solvers.config import is_augmented
from mcsflow.solvers.cycle import Cycle
from mcsflow.solvers.projection import LerayProjection
from mcsflow.solvers.scaling import stiffness_of, with_unit_diagonal
from mcsflow.solvers.set_up import Request, SetUp


def block_preconditioner(request: Request) -> SetUp:
    """It keeps the patches of the previous one. The PC still has to be set up. Collective."""
    jacobian = request.jacobian
    topology = jacobian.problem.topology
    options = request.options
    previous = request.previous

    # The augmented Lagrangian
    block = jacobian.block.with_cache() if request.inexact else jacobian.block
    nu = jacobian.nu
    stiffness = stiffness_of(block, nu)
    gamma: np.ndarray | float = augmentation.for_convection(block.dofs, jacobian.wind)
    permeability = None
    if is_augmented(topology.is_stretched, options):
        permeability = _cell_permeability(request, stiffness)
        gamma = gamma + augmentation.for_stretched_cells(topology, nu, permeability)
    config = request.configure(stiffness, gamma)
    if permeability is not None or gamma:
        block = augmentation.augmented(block, gamma)
        nu = nu + gamma
        stiffness = stiffness + gamma
    system = request.scale(block, stiffness, config)

    # The cycle for A
    choices = config.block
    assert choices is not None
    if previous and previous.cycle:
        cycle = previous.cycle
        cycle.update(system.block, choices.cycle, keep_aggregates=system.is_rescaled)
    else:
        cycle = Cycle(system.block, choices.cycle, choices.coarse_space)

    # The Darcy operator of the Schur complement, and the Laplacian of the projection
    laplacians = {}
    long_waves: LaplacianSolver
    if permeability is None:
        weights = darcy.facet_weights(
            system.block, cycle.permeability(options.prefix + "velocity_")
        )
        long_waves = laplacians["darcy"] = request.laplacian("darcy", system, weights, config)
    else:
        model = jacobian.problem.model
        prefix = options.prefix + "darcy_"
        long_waves = darcy.ContinuousDarcy(model, permeability, system.pressure_scale, prefix)
    # Darcy's weights would let the projection strain a stiff inclusion that moves freely.
    if permeability is not None or not config.regime.low_contrast:
        laplacians["plain"] = request.laplacian("plain", system, 1.0, config)
    projecting = laplacians.get("plain") or laplacians["darcy"]
    projection = LerayProjection(projecting, system.scale, system.pressure_scale)

    inverse_mass = None
    if system.stiffness is not nu:
        inverse_mass = as_vector(topology.comm, nu / system.stiffness)
    schur = SchurApproximation(long_waves, choices.schur_mass, choices.schur_darcy, inverse_mass)
    uses_cycle = options.is_ours("velocity_pc_type")
    if previous:
        pc = previous.pc
        pc.getPythonContext().update(schur)
    else:
        context = BlockTriangular(cycle.context if uses_cycle else None, schur)
        pc = context.install(PETSc.PC().create(topology.comm))
        pc.setOptionsPrefix(options.prefix)
    matrix = system.nested(system.block.as_matrix() if uses_cycle else system.block.assemble())
    return SetUp(config, system, gamma, matrix, pc, projection, laplacians, cycle)


def _cell_permeability(request: Request, stiffness: np.ndarray) -> np.ndarray:
    """The permeability of each cell. It takes a P1 solver of its own, since γ would lock P1."""
    choices = request.configure(stiffness).block
    assert choices is not None
    block = with_unit_diagonal(request.jacobian.block, request.fixed)
    K = Cycle(block, choices.cycle).permeability(request.options.prefix + "velocity_")
    return darcy.cell_permeability(block.topology, K, stiffness)
