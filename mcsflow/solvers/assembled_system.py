"""The whole saddle point as one assembled matrix, for MUMPS or another PC of PETSc's."""

from petsc4py import PETSc

from mcsflow.preconditioners.laplacian import pin_first_row
from mcsflow.solvers.projection import LerayProjection
from mcsflow.solvers.scaling import stiffness_of
from mcsflow.solvers.set_up import Request, SetUp


def assembled_system(request: Request) -> SetUp:
    """The PC still has to read its options and be set up. Collective."""
    jacobian = request.jacobian
    comm = jacobian.problem.comm
    if request.previous:  # Two factorisations at once might not fit.
        request.previous.pc.destroy()
    stiffness = stiffness_of(jacobian.block, jacobian.nu)
    config = request.configure(stiffness)
    system = request.scale(jacobian.block, stiffness, config)
    laplacian = request.laplacian("plain", system, 1.0, config)

    B = system.B
    pressures = B.getSizes()[0]
    corner = PETSc.Mat().createAIJ((pressures, pressures), nnz=1, comm=comm)
    corner.setDiagonal(corner.createVecLeft())
    if jacobian.problem.model.is_closed:
        pin_first_row(corner)
    blocks = [[system.block.assemble(), B.transpose(PETSc.Mat())], [B, corner]]
    nested = PETSc.Mat().createNest(blocks, comm=comm)
    matrix = nested.convert("aij", PETSc.Mat())
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, config.regime.is_symmetric)

    pc = PETSc.PC().create(comm)
    pc.setOptionsPrefix(request.options.prefix)
    pc.setType(config.pc_type)
    if config.pc_type == "fieldsplit":
        pc.setFieldSplitIS(*zip("01", nested.getNestISs()[0], strict=True))
    projection = LerayProjection(laplacian, system.scale, system.pressure_scale)
    return SetUp(config, system, 0.0, matrix, pc, projection, {"plain": laplacian})
