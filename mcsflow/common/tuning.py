"""Every tuned number that steers the solver. None of them changes the discrete problem.

Each has its reason, and the case of `benchmarks/shared/regimes.py` on which it acts.
`benchmarks/performance/sensitivity.py` varies each number on that case.
"""

from dataclasses import dataclass

from mcsflow.common.settings import tuned


@dataclass(frozen=True)
class Tuning:
    # The regime. A cell's stiffness is its ν, raised by the drag and by the other terms.
    low_contrast_ratio: float = tuned(
        10, "contrast", "Up to this ratio of stiffnesses no part of the fluid is nearly rigid."
    )
    porous_ratio: float = tuned(
        2, "drag", "From this stiffness over ν on, Darcy's law governs a cell's own pressure too."
    )

    # The Schur complement, S⁻¹ ≈ mass · (1 + grad_div) ν M⁻¹ + darcy · L⁻¹
    grad_div: float = tuned(
        0.5, "cube", "This ν (div u, div v) brings S nearer to the pressure mass, and locks no P1."
    )
    schur_mass: float = tuned(
        0.5, "contrast", "The weight of the pressure mass is below 1, since L⁻¹ adds to it."
    )
    schur_mass_fast_cycle: float = tuned(
        0.35, "cube", "The same weight suits the nonsymmetric cycle if nothing convects."
    )
    schur_darcy: float = tuned(
        0.3, "duct", "Long waves need L⁻¹, and its full weight would count short waves twice."
    )
    schur_darcy_strong: float = tuned(
        1.0, "drag", "Under a strong drag, and in a thin gap, L alone is the Schur complement."
    )
    subgrid_permeability: float = tuned(
        0.02, "slit", "Times thickness² / stiffness, it is the permeability that P1 cannot resolve."
    )
    outlet_friction: float = tuned(
        0.01, "plug", "Times ν / diameter, it makes A regular if only a resistance holds the fluid."
    )

    # The augmented Lagrangian γ (div u, div v)
    gamma_aspect: float = tuned(
        0.15, "slit", "Times aspect² ν: on a stretched cell S falls that far below the mass."
    )
    gamma_gap: float = tuned(
        0.7, "slit", "Times length² / permeability: in a gap S falls that far below the mass."
    )
    gamma_convection: float = tuned(
        0.06, "cavity", "Times ρ U ℓ, it lets the mass stand for short waves. Ten times locks P1."
    )
    gamma_reach: float = tuned(
        5, "time", "The length ℓ is at most what the fluid travels in so many time steps."
    )

    # The patch smoother
    aggregate_size: int = tuned(
        64, "slit", "Times a cell's length over an edge's, so many stars may join along that edge."
    )
    largest_aggregate: int = tuned(
        160, "slit", "No more stars form one patch, whose factors grow faster than it does."
    )
    fewest_ordered_nodes: int = tuned(
        48, "slit", "In a smaller patch, nested dissection costs more time than it saves fill."
    )
    poor_aspect: float = tuned(
        4.5, "cube", "Outside stretched regions, edge patches slow down from this aspect on."
    )
    poor_aspect_limit: float = tuned(
        20, "cube", "If too many cells are worse than this, no cell gets a vertex patch."
    )
    poor_share: float = tuned(
        0.05, "cube", "Vertex patches at this share of the vertices cost a tenth of a sweep."
    )
    additive_damping: float = tuned(
        0.25, "cube", "An additive sweep corrects a facet once for each of its three edges."
    )
    int16_limit: float = tuned(
        1e3, "cube", "A patch's inverse with larger entries leaves too few of 16 bits."
    )
    single_limit: float = tuned(
        1e4, "slit", "A patch's inverse with larger entries leaves too few single digits."
    )
    factor_defect: float = tuned(
        0.3, "slit", "Rounded factors that miss a patch's solution by more would cost iterations."
    )
    post_smoother_excess: float = tuned(
        1, "cavity", "û is post-smoothed if its convection is this many times its true diagonal."
    )
    post_smoother_damping: float = tuned(
        0.6, "cavity", "That Jacobi iteration is damped, since it leaves the neighbours out."
    )

    # Multigrid in P1, and for the pressure Laplacian L
    chebyshev_iterations: int = tuned(
        6, "cube", "P1 has few unknowns beside the facets, so a strong smoother costs little."
    )
    chebyshev_iterations_stretched: int = tuned(
        16, "slit", "Beside vertex patches these cost little, and they save iterations."
    )
    sor_iterations: int = tuned(
        2, "cube", "Without symmetry, SOR takes the place of Chebyshev's iteration."
    )
    sor_iterations_convection: int = tuned(
        2, "cavity", "With convection GMRES drives SOR, and more of it saves no iterations."
    )
    sor_iterations_undriven: int = tuned(
        1, "cavity", "Without FGMRES nothing drives SOR, and each further sweep can diverge more."
    )
    laplacian_chebyshev_iterations: int = tuned(
        2, "duct", "L is a scalar Laplacian, for which GAMG's usual smoother is enough."
    )
    gamg_threshold: float = tuned(
        0.04, "contrast", "Dropping weak couplings costs time, but copes with a contrast."
    )
    gamg_coarsest_rows: int = tuned(
        400, "cube", "A matrix of this size is factorised faster than further levels are visited."
    )
    overcorrection: float = tuned(
        1.1, "particle", "A GAMG cycle of three levels corrects too little by about this factor."
    )
    overcorrection_deep: float = tuned(
        1.3, "particle", "A deeper one has a least eigenvalue of only 0.3 to 0.4."
    )
    largest_factorised: int = tuned(
        5000, "cube", "Below a coarsest geometric level with more rows, GAMG replaces MUMPS."
    )
    blocked_rows: int = tuned(
        5000, "cube", "A larger level leaves the cache, and is smoothed faster in block storage."
    )
    mumps_extra_workspace: int = tuned(
        200, "cube", "In percent. MUMPS's own estimate varies, and it fails if that is too small."
    )

    # The Krylov method
    max_iterations: int = tuned(
        500, "contrast", "This is three times what the hardest known cases take."
    )
    max_iterations_direct: int = tuned(
        20, "cube", "In a linear problem, a factorisation leaves only round-off and the outlets."
    )
    restart_budget_left: int = tuned(
        2_000_000, "cube", "Cells times restart. Each vector takes 105 bytes a cell."
    )
    restart_budget_right: int = tuned(
        3_000_000, "contrast", "Cells times restart, for the harder problems on the right."
    )
    min_restart_left: int = tuned(
        7, "cube", "On a large mesh with little contrast, a longer restart saves no time."
    )
    min_restart_right: int = tuned(
        40, "contrast", "With a contrast or with convection, GMRES stalls after shorter restarts."
    )
    max_restart: int = tuned(100, "contrast", "Few solves on ordinary cells take more iterations.")
    max_restart_convection: int = tuned(
        300, "jet", "A jet's residual can stay level for over 100 iterations, and then falls."
    )
    restart_stretched: int = tuned(
        200, "slit", "Beside vertex patches the vectors take little memory."
    )
    single_arithmetic_restart: int = tuned(
        12, "cube", "GMRES that restarts so soon has not yet lowered its residual by 1e-6."
    )
    dirichlet_tightening: float = tuned(
        100, "duct", "A given velocity can be far larger than its differences, which cause stress."
    )
    tightest_rtol: float = tuned(1e-13, "duct", "That tightening stops short of round-off.")
    laplacian_rtol: float = tuned(
        1e-14, "cube", "Pressure robustness and div u = 0 are to hold to round-off."
    )
    true_residual_slack: float = tuned(
        100, "cube", "A true residual may exceed the one that the Krylov method tests by so much."
    )

    # Lagging the preconditioner
    setup_cost: float = tuned(12, "time", "A new set-up takes as long as so many iterations.")
    lag_lookahead: float = tuned(
        2, "time", "So many further solves are expected to lose as much as the last one."
    )
    lag_patience: int = tuned(
        30, "time", "An old preconditioner is given up after so many iterations too many."
    )
    rebuild_update: float = tuned(
        0.1, "cavity", "A Newton update of this relative size outdates the preconditioner."
    )
    rebuild_drift: float = tuned(
        1.0, "buoyancy", "A smaller relative change of A x costs fewer iterations than a set-up."
    )
    rebuild_row_change: float = tuned(
        10, "time", "Rows that have changed by this factor are misjudged by the residual's norm."
    )

    # Newton's method, with backtracking and pseudo-transient continuation
    max_newton_iterations: int = tuned(
        80, "cavity", "A steady flow that takes longer is most likely not found at all."
    )
    max_newton_iterations_in_step: int = tuned(
        12, "time", "A time step can extrapolate its wind instead, so it need not try for long."
    )
    law_iteration_factor: int = tuned(
        2, "law", "With a law both limits grow, since the first iterations are Picard's."
    )
    eisenstat_walker_rtol: float = tuned(
        0.1, "cavity", "Far from the solution, a linear solve need gain only one digit."
    )
    eisenstat_walker_rtol_damped: float = tuned(
        0.2, "cavity", "With convection or a law, a more exact update tends to overshoot."
    )
    goal_safety: float = tuned(
        0.3, "cavity", "The last linear solve aims at this share of the goal, and no lower."
    )
    max_inner_iterations: int = tuned(
        300, "jet", "At more Krylov iterations a digit, a shorter pseudo-time step is cheaper."
    )
    useful_reduction: float = tuned(
        0.5, "jet", "A solve that stops at its limit gives an update if it has gained this."
    )
    max_linear_failures: int = tuned(
        3, "cavity", "If so many shorter pseudo-time steps in a row do not help, none will."
    )
    target_defect: float = tuned(
        0.7, "jet", "The pseudo-time step aims at this residual of its own, over the old one."
    )
    max_defect: float = tuned(
        2, "law", "An update that leaves more is halved. Plain steady convection has the bound 1."
    )
    max_halvings: int = tuned(
        5, "cavity", "A jet's first update needs up to three. More would hardly move the flow."
    )
    first_pseudo_courant: float = tuned(
        1.5, "jet", "At first, the residual may move the fluid by about a cell in a step."
    )
    min_courant_factor: float = tuned(
        0.5, "jet", "That number shrinks at most by this at once, as it does after a failure."
    )
    max_courant_factor: float = tuned(3, "jet", "It grows at most by this in one iteration.")
    max_corrections: int = tuned(
        3, "jet", "Each second-order correction halves a defect, and further ones gain little."
    )
    correction_iterations: int = tuned(
        6, "jet", "So many Krylov iterations remove the part of a remainder that is local."
    )
    corrected_defect: float = tuned(
        0.25, "jet", "A smaller defect is mostly what the linear solve has left."
    )
    min_exponent: float = tuned(
        -0.99, "law", "Below −1 the stress would fall with the rate, and A be indefinite."
    )
    max_exponent: float = tuned(20, "law", "A steeper d log ν / d log rate stands for a jump.")
    steepness_power: float = tuned(
        4, "order 2", "Where log ν varies by s in a cell, its derivative counts 1 / (1 + s^this)."
    )

    # The start of Newton's method
    initial_guess_rtol: float = tuned(
        1e-2, "cavity", "A creeping flow is only a guess, so a rough one will do."
    )
    rate_tolerance: float = tuned(
        0.5, "law", "The guess takes a law at its own typical rate, to this in the logarithm."
    )
    max_secant_iterations: int = tuned(
        6, "law", "The secant method needs two for a power law, and a few more for other laws."
    )
    min_secant_slope: float = tuned(
        0.1, "law", "A flatter secant, as at a yield stress, would overshoot."
    )
    max_secant_step: float = tuned(
        30, "law", "In the logarithm of the rate. It spans any units, and overflows nothing."
    )

    # Time steps
    predictor_rtol: float = tuned(
        1e-3, "time", "The predictor's residual stands for the step's error, and is cut by this."
    )
    controlled_rtol: float = tuned(
        1e-2, "time tolerance", "A predictor that is known to be good leaves less to be cut."
    )
    recycled_corrections: int = tuned(
        4, "time", "So many steps' corrections improve a predictor. Each takes 210 bytes a cell."
    )
    recycling_gain: float = tuned(
        1.5, "time", "A start that gains a smaller factor does not pay for its new residual."
    )
    first_step_rtol: float = tuned(
        0.02, "time", "A first step has no predictor: its error is about the square of its change."
    )
    time_step_rtol: float = tuned(
        1e-9, "time", "A step that changes little stops at this share of the forces."
    )
    max_semi_implicit_courant: float = tuned(
        10, "time", "Beyond it, a CFL number of about 3, an extrapolated wind can oscillate."
    )
    step_safety: float = tuned(
        0.8,
        "time tolerance",
        "A step this much shorter than its estimate allows is seldom rejected.",
    )
    min_step_factor: float = tuned(
        0.2, "time tolerance", "A step shrinks at most by this at once, as it does after a failure."
    )
    max_step_factor: float = tuned(
        2, "time tolerance", "BDF2 is zero-stable if its steps grow by less than 1 + √2."
    )
    max_step_ratio: float = tuned(
        5, "time", "A level after a step this many times shorter would magnify its error."
    )

    # Scalars
    scalar_sweeps: int = tuned(
        1, "scalar", "A second sweep of ILU after each correction costs more than it saves."
    )
    scalar_coarse_upwinding: float = tuned(
        0.15,
        "scalar",
        "Full upwinding on P1 doubles the iterations in an eddy. GAMG fails at 0.03.",
    )
    scalar_coarse_rtol: float = tuned(
        0.1,
        "scalar",
        "Plain aggregates suit advection, and GMRES on P1 makes up for their weakness.",
    )
    scalar_coarse_iterations: int = tuned(
        20, "scalar", "So many iterations on P1 cost as much as a few on the cells."
    )
    scalar_setup_cost: float = tuned(
        20, "scalar time", "A scalar's new multigrid takes as long as so many of its iterations."
    )
    scalar_newton_rtol: float = tuned(
        1e-3, "scalar reaction", "A linear solve is cheap beside a nonlinear source's Jacobian."
    )
    scalar_least_reduction: float = tuned(
        1e-4, "buoyancy", "A scalar must follow even a small change of the flow that it drives."
    )
    first_relaxation: float = tuned(
        1.0,
        "buoyancy",
        "Steps of this inverse length follow the physics well enough to choose a flow.",
    )
    relaxation_decay: float = tuned(
        0.5, "buoyancy", "If the steps grew faster, an unstable mode would be passed unseen."
    )
    max_relaxation_factor: float = tuned(
        4, "buoyancy", "A step shrinks at most by this at once, and a short one grows so much."
    )
    recycled_directions: int = tuned(
        40, "buoyancy", "They more than halve the iterations of Busse's case, and 60 save 3% more."
    )
    border_weight_change: float = tuned(
        3,
        "buoyancy",
        "The iterations hardly feel so much, and a new weight drops those directions.",
    )
    response_rtol: float = tuned(
        1e-4, "buoyancy", "A product with K alone needs this, as its error grows with buoyancy."
    )

    # Gradients
    adjoint_rtol_power: float = tuned(
        0.75,
        "cavity",
        "After Newton's method, the adjoint gets this power of rtol. A functional that is known "
        "to rtol can use a gradient only to its square root.",
    )


TUNING = Tuning()
