"""The saddle point [[A, Bᵀ], [B, 0]] in scaled unknowns, with the two kinds of preconditioner."""

import numpy as np
from petsc4py import PETSc

from mcsflow.common.parallel import largest
from mcsflow.discretisation.matrices import as_vector
from mcsflow.discretisation.operators.a_block import ABlock, Operator, divergence
from mcsflow.physics.terms.convection import Convection
from mcsflow.preconditioners import AuxiliarySpace, BlockTriangular, PressureLaplacian
from mcsflow.preconditioners.laplacian import pin_first_row
from mcsflow.problems.model import Model
from mcsflow.solvers import convection, darcy, scaling
from mcsflow.solvers.augmentation import augmentation_operator, bulk_viscosity
from mcsflow.solvers.cycle import cycle_for, refill_cycle
from mcsflow.solvers.options import PATCHES, Options


class Saddle:
    """What both kinds have, once `fill` has been called.

    Attributes:
        block, pressure_scale, B: A and B, and the scales in which they act.
        matrix, pc: for the Krylov method.
        laplacian: for the gradient part of a load, and the projection.
        is_augmented: whether A gets the term for stretched cells, which needs vertex patches.
        bulk, added: the weight of the (div u, div v) that A has been given, and that term.
        mild: whether the cells' stiffness has little contrast.
    """

    def __init__(self, model: Model, options: Options) -> None:
        self.model = model
        self.options = options
        self.topology = model.topology
        self.is_augmented = (
            model.topology.is_stretched
            and options.is_ours("pc_type")
            and options.values.get(PATCHES, "auto") in ("auto", "vertex")
        )
        self.comm = model.topology.comm
        self.pc = PETSc.PC()
        self.laplacians: dict[str, PressureLaplacian] = {}
        self.kind: tuple[bool, bool] | None = None
        self.made_for = np.empty(0)  # the stiffness for which GAMG chose its aggregates
        self.bulk: np.ndarray | float = 0.0
        self.added: list[Operator] = []
        self.laplacian: PressureLaplacian
        self.matrix: PETSc.Mat

    def fill(
        self, block: ABlock, fixed: np.ndarray, nu: np.ndarray, wind: Convection | None
    ) -> None:
        """Take a new A, whose first term has the given ν, and which may convect."""
        raise NotImplementedError

    def operator(self, block: ABlock) -> PETSc.Mat:
        """The saddle point for another A, in the scales and with the `bulk` of the last fill."""
        block = ABlock(block.dofs, [*block.summands, *self.added], scale=self.block.scale)
        return self._nested(block.as_matrix())

    def _nested(self, A: PETSc.Mat) -> PETSc.Mat:
        blocks = [[A, PETSc.Mat().createTranspose(self.B)], [self.B, None]]
        return PETSc.Mat().createNest(blocks, comm=self.comm)

    def _scale(self, block: ABlock, fixed: np.ndarray, stiffness: np.ndarray) -> np.ndarray:
        """Returns the stiffness that scales the pressure.

        As long as it differs but mildly from the one that GAMG's aggregates were made for, they
        are kept, and so is that one's shape, on which they depend.
        """
        self.mild = scaling.common_level(self.comm, stiffness) is not None
        kind = (self.mild, block.is_symmetric)
        level = None
        if kind == self.kind:
            level = scaling.common_level(self.comm, stiffness / self.made_for)
        if level is None:
            self.kind = kind
            self.made_for = stiffness
            self.laplacians = {}
        else:
            stiffness = level * self.made_for
        self.pressure_scale = np.sqrt(stiffness / self.topology.volumes)
        self.block = scaling.with_unit_diagonal(block, fixed)
        self.B = divergence(self.topology, self.pressure_scale, self.block.scale)
        return stiffness

    def _laplacian(self, name: str, weights: np.ndarray | float) -> PressureLaplacian:
        diagonal, constant = self.B.createVecs()
        diagonal.array[:: self.block.size] = weights
        constant.array[:] = 1 / self.pressure_scale
        if name in self.laplacians:
            self.laplacians[name].refill(self.B, diagonal)
        else:
            prefix = self.options.prefix + "laplacian_"
            threshold = scaling.threshold(self.mild and not self.is_augmented)
            self.laplacians[name] = PressureLaplacian(
                self.B, diagonal, constant, self.model.is_closed, prefix, threshold
            )
        return self.laplacians[name]


class Monolithic(Saddle):
    """One assembled matrix, for a preconditioner of PETSc's."""

    def fill(
        self, block: ABlock, fixed: np.ndarray, nu: np.ndarray, wind: Convection | None
    ) -> None:
        self.pc.destroy()
        self._scale(block, fixed, scaling.stiffness(block, nu))
        self.laplacian = self._laplacian("plain", 1.0)
        pressures = self.B.getSizes()[0]
        corner = PETSc.Mat().createAIJ((pressures, pressures), nnz=1, comm=self.comm)
        corner.setDiagonal(corner.createVecLeft())
        if self.model.is_closed:
            pin_first_row(corner)
        blocks = [[self.block.assemble(), self.B.transpose(PETSc.Mat())], [self.B, corner]]
        nested = PETSc.Mat().createNest(blocks, comm=self.comm)
        self.matrix = nested.convert("aij", PETSc.Mat())
        self.matrix.setOption(PETSc.Mat.Option.SYMMETRIC, block.is_symmetric)
        self.pc.create(self.comm).setOptionsPrefix(self.options.prefix)
        if self.options.values["pc_type"] == "fieldsplit":
            self.pc.setType("fieldsplit")
            self.pc.setFieldSplitIS(*zip("01", nested.getNestISs()[0], strict=True))


class Multigrid(Saddle):
    """Our block triangular preconditioner. A new fill keeps the patches and their layout."""

    def fill(
        self, block: ABlock, fixed: np.ndarray, nu: np.ndarray, wind: Convection | None
    ) -> None:
        topology = self.topology
        prefix = self.options.prefix
        stiffness = scaling.stiffness(block, nu)
        is_porous = largest(self.comm, stiffness / nu) > 2
        long_waves: PressureLaplacian | darcy.SmoothDarcy
        without_wind = block.summands[:-1]
        self.bulk = convection.bulk_viscosity(wind) if wind else 0.0
        if self.is_augmented:
            unlocked = cycle_for(scaling.with_unit_diagonal(block, fixed))
            k = darcy.cell_permeability(topology, self._permeability(unlocked), stiffness)
            self.bulk += bulk_viscosity(topology, nu, k)
        self.added = []
        if self.is_augmented or self.bulk:
            self.added = [augmentation_operator(block.dofs, self.bulk + 0 * nu)]
            block = block.plus(*self.added)
            nu = nu + self.bulk
            stiffness = stiffness + self.bulk
        stiffness = self._scale(block, fixed, stiffness)
        if self.pc:
            refill_cycle(self.cycle, self.block, aggregates=bool(self.laplacians))
        else:
            self.cycle: AuxiliarySpace = cycle_for(self.block, space=self.options.coarse_space)
        self.cycle.is_brisk = self.mild and not self.is_augmented
        self.cycle.polish = convection.polish(self.block, without_wind) if wind else None
        # A threshold would make GAMG coarsen stretched cells in one direction, at a huge cost.
        last = self.cycle.inner or self.cycle
        last.threshold = scaling.threshold(self.mild or topology.is_stretched)
        if self.is_augmented:
            long_waves = darcy.SmoothDarcy(self.model, k, self.pressure_scale, prefix + "darcy_")
            self.laplacian = self._laplacian("plain", 1.0)
        else:
            weights = darcy.facet_weights(self.block, self._permeability(self.cycle))
            long_waves = self._laplacian("darcy", weights)
            # Darcy's weights would let the projection strain a stiff inclusion that moves freely.
            self.laplacian = long_waves if self.mild else self._laplacian("plain", 1.0)

        ours = self.options.is_ours("velocity_pc_type")
        mass = (1 + self.options.grad_div) * (0.35 if self.cycle.is_brisk and not wind else 0.5)
        if not self.pc:
            self.context = BlockTriangular(self.cycle if ours else None, long_waves, mass)
            self.context.install(self.pc.create(self.comm)).setOptionsPrefix(prefix)
        self.context.laplacian = long_waves
        self.context.mass = mass
        self.context.darcy = 1.0 if self.is_augmented or is_porous else 0.3
        self.context.inverse_mass = (
            None if stiffness is nu else as_vector(self.comm, nu / stiffness)
        )
        A = self.block.as_matrix() if ours else self.block.assemble()
        self.matrix = self._nested(A)

    def _permeability(self, cycle: AuxiliarySpace) -> np.ndarray:
        prefix = self.options.prefix + "velocity_" + "coarse_" * bool(cycle.inner)
        last = cycle.inner or cycle
        return darcy.permeability(self.topology, last.embedding, last.coarse_solver(prefix))
