"""What the solver chooses for a matrix, and why. `common/tuning.py` has the numbers."""

from dataclasses import dataclass
from functools import cached_property

from mcsflow.common.settings import Configuration, Setting, explained, settings_of
from mcsflow.common.tuning import TUNING
from mcsflow.preconditioners import CycleConfig, SmootherConfig
from mcsflow.solvers.options import PATCHES, Options


@dataclass(frozen=True)
class Regime:
    """What has been measured of the mesh and of the matrix."""

    cells: int = explained("The cells on all ranks.")
    is_stretched: bool = explained("The mesh has regions of stretched cells.")
    low_contrast: bool = explained("The cells' stiffnesses are within tuning.low_contrast_ratio.")
    is_porous: bool = explained("Somewhere the stiffness is over tuning.porous_ratio times ν.")
    convects: bool = explained("A has a convection term.")
    is_symmetric: bool = explained("A is symmetric.")
    is_loose: bool = explained("The conditions allow a rigid motion, which only friction may hold.")
    inexact: bool = explained("Each solve is a short one, in Newton's method or in a time step.")


@dataclass(frozen=True)
class KrylovConfig:
    method: str = explained("FGMRES saves a short solve one cycle, and convection needs it.")
    side: str = explained(
        "On the left the residual stands for the error, but would miss the stress in stiff parts."
    )
    restart: int = explained("A long one helps hard problems, but its vectors limit large ones.")
    reorthogonalise: bool = explained("The long restarts of stretched cells need that.")
    max_iterations: int = explained("After so many, the solve has failed.")


@dataclass(frozen=True, kw_only=True)
class BlockConfig:
    """The block triangular preconditioner."""

    grad_div: float = explained("A gains this multiple of ν (div u, div v).")
    patches: str = explained("auto has edge patches, and vertex patches round the poorest cells.")
    augmented: bool = explained(
        "Stretched cells get a large γ (div u, div v), and Darcy's law in continuous P1."
    )
    schur_mass: float = explained("The weight of the pressure mass in S⁻¹.")
    schur_darcy: float = explained("The weight of the Darcy operator in S⁻¹.")
    coarse_space: str = explained("The auxiliary space of the cycle.")
    cycle: CycleConfig


@dataclass(frozen=True, kw_only=True)
class SolverConfig:
    """All choices of one set-up. The PETSc options that are `given` take precedence over them."""

    regime: Regime
    pc_type: str = explained("python is the block preconditioner. Any other is PETSc's own.")
    use_kernels: bool = explained("With one of PETSc's, every term is evaluated from its form.")
    laplacian_threshold: float = explained("GAMG's for the cell Laplacian. A contrast needs it.")
    krylov: KrylovConfig
    block: BlockConfig | None
    given: tuple[tuple[str, str], ...]

    @cached_property
    def report(self) -> Configuration:
        """The regime, the choices, the user's options and every tuned number, with reasons."""
        given = (Setting(f"option.{n}", value, "It was given.") for n, value in self.given)
        return Configuration((*settings_of(self), *given, *settings_of(TUNING, "tuning.")))


def configure(regime: Regime, options: Options, use_kernels: bool) -> SolverConfig:
    augmented = is_augmented(regime.is_stretched, options)
    has_no_rigid_parts = regime.low_contrast and not augmented
    krylov = _krylov(regime, options, augmented)
    block = None
    if options.is_ours("pc_type"):
        block = _block(regime, options, augmented, krylov)
    factorisation = "cholesky" if regime.is_symmetric else "lu"
    return SolverConfig(
        regime=regime,
        pc_type=str(options.given.get("pc_type", "python" if block else factorisation)),
        use_kernels=use_kernels,
        laplacian_threshold=0.0 if has_no_rigid_parts else TUNING.gamg_threshold,
        krylov=krylov,
        block=block,
        given=tuple((name, str(value)) for name, value in options.given.items()),
    )


def is_augmented(is_stretched: bool, options: Options) -> bool:
    """Whether A gets the large γ of stretched cells, which only vertex patches can smooth."""
    has_vertex_patches = options.values.get(PATCHES, "auto") in ("auto", "vertex")
    return is_stretched and options.is_ours("pc_type") and has_vertex_patches


def gamg_threshold(low_contrast: bool, is_stretched: bool) -> float:
    """GAMG's threshold in P1. On stretched cells, one above 0 coarsens in one direction."""
    return 0.0 if low_contrast or is_stretched else TUNING.gamg_threshold


def _krylov(regime: Regime, options: Options, augmented: bool) -> KrylovConfig:
    is_hard = augmented or regime.is_loose or regime.convects or not regime.low_contrast
    is_left = not (is_hard or regime.inexact)
    if augmented:
        restart = TUNING.restart_stretched
    elif is_left:
        restart = _restart(TUNING.restart_budget_left, TUNING.min_restart_left, regime)
    else:
        restart = _restart(TUNING.restart_budget_right, TUNING.min_restart_right, regime)
    flexible = (regime.inexact or regime.convects) and not _chooses_method(options)
    is_factorised = options.is_direct and not regime.inexact  # Newton's matrix may have more.
    return KrylovConfig(
        method="fgmres" if flexible else str(options.given.get("ksp_type", "gmres")),
        side="left" if is_left else "right",
        restart=restart,
        reorthogonalise=augmented,
        max_iterations=TUNING.max_iterations_direct if is_factorised else TUNING.max_iterations,
    )


def _restart(budget: int, least: int, regime: Regime) -> int:
    most = TUNING.max_restart_convection if regime.convects else TUNING.max_restart
    return min(max(int(budget / regime.cells), least), most)


def _chooses_method(options: Options) -> bool:
    return bool({"ksp_type", "ksp_pc_side", "ksp_norm_type"} & set(options.given))


def _allows_single_arithmetic(krylov: KrylovConfig, options: Options) -> bool:
    """FGMRES does, and GMRES on the left if it restarts before its residual has fallen by 1e-6."""
    is_default = not _chooses_method(options) and "ksp_gmres_restart" not in options.given
    restarts_soon = krylov.side == "left" and krylov.restart <= TUNING.single_arithmetic_restart
    return krylov.method == "fgmres" or (is_default and restarts_soon)


def _block(regime: Regime, options: Options, augmented: bool, krylov: KrylovConfig) -> BlockConfig:
    is_fast = regime.low_contrast and not augmented
    single_arithmetic = _allows_single_arithmetic(krylov, options)
    krylov_smoothing = regime.convects and krylov.method == "fgmres"
    smoothing = None
    if krylov_smoothing:
        smoothing = TUNING.sor_iterations_convection
    elif regime.convects:
        smoothing = TUNING.sor_iterations_undriven
    elif augmented:
        smoothing = TUNING.chebyshev_iterations_stretched
    cycle = CycleConfig(
        symmetric=not is_fast,
        overcorrection=is_fast,
        gamg_threshold=gamg_threshold(regime.low_contrast, regime.is_stretched),
        smoothing_iterations=smoothing,
        krylov_smoothing=krylov_smoothing,
        smoother=SmootherConfig(
            sparse=regime.is_stretched,
            min_precision="short" if is_fast or regime.is_stretched else "single",
            arithmetic="single" if single_arithmetic else "double",
        ),
    )
    mass = TUNING.schur_mass_fast_cycle if is_fast and not regime.convects else TUNING.schur_mass
    is_darcy = augmented or regime.is_porous
    return BlockConfig(
        grad_div=options.grad_div,
        patches=str(options.values.get(PATCHES, "auto")),
        augmented=augmented,
        schur_mass=(1 + options.grad_div) * mass,
        schur_darcy=TUNING.schur_darcy_strong if is_darcy else TUNING.schur_darcy,
        coarse_space=options.coarse_space,
        cycle=cycle,
    )
