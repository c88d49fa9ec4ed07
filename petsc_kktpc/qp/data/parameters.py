"""The constants that tune the QP solver. What users choose is in settings.py."""

import sys
from dataclasses import dataclass
from typing import NamedTuple


class Standard(NamedTuple):
    """What may be left of a residual, as shares of its terms."""

    share: float  # of its own terms
    row_dust: float  # of a row's typical terms, since its own may all vanish
    column_dust: float  # the same for a column
    rounding: float  # of its own terms, however large they are


@dataclass(frozen=True)
class Parameters:
    """Times are those of the cost model, so that no decision depends on the clock."""

    # Spreading the problem over the ranks
    partitioned_entries: int = 100_000
    """A problem with fewer entries than this stays as it is dealt out."""
    good_partition: float = 0.15
    """Crossing entries and extra work below this share are not worth a better partition."""
    partition_gain: float = 0.7
    """A new partition must cut that share to this much of the old one's."""

    # Rounding noise in the data
    noise_level: float = 16 * sys.float_info.epsilon
    """What a few sums of numbers of size 1 can leave where a zero belongs."""
    noise_source: float = 100.0
    """The level grows with the entries of A up to this size. Beyond, it would hide small units."""
    noise_contrast: float = 1e-12
    """Noise is at least this far below the other entries in its row, and in its column."""

    # Presolve and scaling
    presolve_passes: int = 4
    """Passes that turn singleton rows into bounds."""
    equal_bounds: float = 1e-13
    """Bounds this close, relative to their size, are equal."""
    scaling_sweeps: int = 12
    """The most sweeps of Ruiz equilibration."""
    scaling_tolerance: float = 1.0
    """How far a row's norm may be from 1, in powers of two."""
    kept_scaling_tolerance: float = 5.0
    """The same for an earlier problem's scaling, since a new one would cost the seed."""
    kept_pattern_share: float = 0.5
    """A matrix that uses less of the old pattern than this gets its own analysis."""

    # The test of convexity
    negative_curvature: float = 1e-4
    """With P scaled to a unit diagonal, what rounding its entries to six digits can do."""
    hessian_noise: float = 1e-14
    """The share of P's greatest entry that cancellation may leave where a zero belongs."""
    greatest_hessian_noise: float = 1e-9
    """A cap on that noise, so that one huge entry cannot hide the others."""
    convexity_small_size: int = 1000
    """Up to this many variables, even a dense factor is cheap."""
    convexity_seconds: float = 0.05
    """The modelled time that the test may always take."""
    convexity_iterations: int = 3
    """It may also take as long as this many interior-point iterations."""
    convexity_cg_iterations: tuple[int, int] = (50, 1000)
    """The least and the most CG iterations in search of negative curvature."""

    # Starting points and re-centring
    start_tolerance: float = 1e-3
    """The relative tolerance of the two least-squares estimates."""
    far_bound: float = 1e3
    """A slack this many times the size of x belongs to a bound that hardly matters."""
    recentring_growth: int = 100
    """Re-centring adds this many times their mean to the multipliers."""
    recentring_step: float = 0.1
    """A step shorter than this counts towards re-centring."""
    recentring_after: int = 5
    """The number of such steps in a row after which the iterate is re-centred."""
    most_recentrings: int = 3
    """The most re-centrings in one solve."""

    # Warm starts. Errors are root mean squares, relative to the typical primal and dual values
    warm_least_error: float = 1e-8
    """No guess is taken to be better than this."""
    warm_smoothing: float = 0.05
    """√μ over the error, for a full step."""
    warm_first_growth: float = 3.0
    """The growth of the error that the first full step may bring."""
    warm_contraction: float = 0.8
    """The contraction that each later full step must reach."""
    warm_lift: float = 1.0
    """How far inside the bounds the interior steps begin, in units of the error."""

    # Choosing the linear solver
    rough_doubt: float = 10.0
    """A search of the graph rules a factor out, unordered, if it is this many times too dear."""
    disappointment: float = 3.0
    """An iteration that costs this many times the plan's has the direct solve priced after all."""
    slower: float = 1.3
    """An iteration that costs this many times the direct solve's counts against the choice."""
    affordable: float = 0.5
    """A direct solve that misses its target is left if it costs this share of the next one."""
    threads_pay: float = 0.01
    """The modelled seconds of a factorisation below which threads only get in the way."""

    # Solving the Newton systems
    direct_iteration_limit: int = 40
    """The most Krylov iterations in one solve, if the preconditioner is K's own factor."""
    krylov_iteration_limit: int = 400
    """The same for any other preconditioner."""
    direct_tolerance: float = 1e-5
    """The first relative tolerance, in the scaled norm, with K's own factor."""
    krylov_tolerance: float = 1e-2
    """The same for any other preconditioner."""
    useless_residual: float = 0.1
    """A solve that gets no further than this has failed."""
    refinement_rounds: int = 3
    """The most rounds of refinement, to bring the error within the forcing terms."""
    refinement_gain: float = 0.5
    """A round that leaves more than this share of the error is the last."""
    correction_tolerances: tuple[float, float] = (0.3, 1e-8)
    """The share of the forcing terms that a round aims at, and its tightest relative tolerance."""
    absorbing_share: float = 0.2
    """The share of a slack or multiplier that may absorb a solve's error."""
    negligible_excess: float = 1e-2
    """An error below this share of the forcing terms is not worth absorbing."""
    forcing: float = 0.05
    """The share of an error that one step's inexactness may put back."""
    residual_lead: float = 5e-3
    """How far ahead of the gap the residuals are kept, each in units of its tolerance."""

    # Regularisation
    proximal_start: float = 1e-9
    """The first value of both proximal terms."""
    proximal_least: float = 1e-18
    """Their least value."""
    unpivoted_floor: float = 1e-9
    """The least terms that an LDLᵀ without pivoting can bear."""
    pivoted_floor: float = 1e-14
    """The least terms in any other factorisation."""
    greatest_boost: float = 1e6
    """How far failures may raise those floors."""
    greatest_balance: float = 1e4
    """The greatest ratio of dual to primal sizes that the terms follow."""

    # The predictor-corrector method
    corrector_max_iter: int = 300
    """The default limit on iterations."""
    corrector_patience: int = 30
    """Iterations without progress before it gives up."""
    extra_correctors: int = 2
    """The most of Gondzio's correctors in an iteration."""
    good_step: float = 0.7
    """A step this long needs no extra corrector."""
    central_products: tuple[float, float] = (0.1, 10.0)
    """Products within these multiples of the target are left alone."""
    short_affine_step: float = 0.1
    """After a shorter affine step, the second-order term is damped."""
    corrector_to_boundary: tuple[float, float] = (0.995, 0.99999)
    """The least and the greatest share of the way to the boundary."""

    # The potential reduction method
    potential_max_iter: int = 500
    """The default limit on iterations."""
    potential_patience: int = 40
    """Iterations without progress before it gives up."""
    potential_bisections: int = 14
    """Bisections of the step length."""
    potential_to_boundary: float = 0.9999
    """The longest step, as a share of the way to the boundary."""
    potential_backtracking: float = 0.9
    """The factor that shortens a step whose gap outruns the infeasibility."""

    # The modified Newton method
    modified_max_iter: int = 2000
    """The default limit on iterations."""
    modified_patience: int = 90
    """Iterations without progress before it gives up."""
    modified_small: int = 500
    """Ek and Forsgren's bound on the unknowns of a small unreduced system."""
    modified_medium: int = 10_000
    """Their bound for a medium one."""
    modified_greatest_rank: int = 500
    """The greatest rank of the accumulated correction, whose small matrix is dense."""
    modified_greatest_entries: int = 2**25
    """The most entries in its dense columns."""
    modified_least_corrections: int = 3
    """The least corrections before the automatic rules give up a seed."""
    modified_short_step: float = 0.3
    """A shorter step is a sign that the Jacobian is too stale."""
    modified_to_boundary: float = 0.98
    """The share of the way to the boundary."""
    modified_shrink: float = 0.1
    """The factor on μ, once the iterate is centred."""
    modified_refinements: int = 10
    """The most refinements, which take out rounding and the factors' larger regularisation."""
    modified_gain: float = 0.7
    """Refinement ends at a round that leaves more of the residual than this."""

    # Termination
    gap_noise: float = 1e3 * sys.float_info.epsilon
    """The share of the gap's terms that rounding alone can leave of it."""
    row_slack: float = 1e3
    """A row may miss the tolerance that it would have alone by this factor."""
    progress: float = 0.8
    """An error makes progress if it falls to this share of its least value so far."""
    inaccurate_error: float = 1e-6
    """Below this relative error, a stalled solve is inaccurate and not failed."""
    polish_stiffness: float = 1e10
    """In the polish, z/t at an active bound and t/z at an inactive one."""
    polish_rounds: int = 8
    """The most rounds of the polish."""

    # Refinement, under the default tolerances
    trusted_error: float = 1e-6
    """An answer whose error without units is below this is not refined."""
    doubtful_error: float = 1e-5
    """Above this, an answer that refinement cannot improve is inaccurate."""
    strict: Standard = Standard(1e-8, 1e-11, 1e-14, 1e-14)  # noqa: RUF009 (a tuple)
    """An answer that misses this is worth a few more steps."""
    lenient: Standard = Standard(1e-6, 1e-11, 1e-11, 1e-14)  # noqa: RUF009
    """One that still misses this is worth another solve."""
    greatest_typical: float = 1e3
    """A variable's typical size is no more, since one in a huge box must not excuse the others."""
    trusted_zero: tuple[float, float] = (1e-12, 1e-8)
    """An objective counts as 0 at its rounding error, within these shares of a typical cost."""
    doubtful_zero: float = 1e-7
    """The share for an answer that refinement cannot improve."""
    rounding_margin: float = 10.0
    """An error within this factor of the rounding of its terms cannot be made smaller."""
    least_distance: float = 1e-7
    """The mean distance to a bound is at least this share of x, since all bounds may be active."""
    dust_passes: int = 8
    """The most passes that set dust in y to 0. Each may uncover more in the next rows."""
    data_rounding: float = 1e-14
    """A contradiction below this share of its terms is the rounding of the data."""
    further_tolerance: float = 1e-6
    """Further steps aim at this share of the tolerances, which is near rounding."""
    further_steps: int = 12
    """The most further steps. Without strict complementarity, each gains less than a digit."""
    further_patience: int = 3
    """They end after this many that gain nothing."""
    near_error: float = 1e-3
    """A failed solve's point is a useful origin if its relative errors are below this."""
    far_leap: float = 1e2
    """Bounds that are this many times further than all nearer ones may be left out."""
    refinement_solves: int = 4
    """The most solves in a row, each about the point that the last one found."""
    round_gain: float = 0.1
    """A solve that leaves more of the error than this is the last in its row."""
    round_steps: int = 30
    """One such solve may take this many steps more than the first solve took."""
    refinement_steps: int = 100
    """All refinement may take this many more, which is enough for a few solves."""

    # Certificates of infeasibility and unboundedness
    proof_residual: float = 1e-9
    """What may be left of a sum that should vanish, relative to its terms."""
    proof_absolute: float = 1e-7
    """The most that may be left, when the certificate's greatest entry is 1."""
    proof_reach: float = 1e6
    """A proof must hold this many times further out than the iterate."""
    proof_margin: float = 1e-11
    """A sum that must be negative is so by this share of its terms."""
    slope_lead: float = 1e3
    """As shares of their terms, a ray's slope is this many times what is left of its products."""
    proof_dust: tuple[float, ...] = (1e-15, 1e-13, 1e-11, 1e-9, 1e-7)
    """Entries this far below the greatest may be zeros."""
    ray_rounding: float = 1e-9
    """A point whose values round by more is too far out to go with a ray."""
    auxiliary_tolerance: float = 1e-15
    """The search ends as soon as it finds something, so it may aim at the last digits."""
    auxiliary_iterations: int = 300
    """The most iterations in search of a certificate."""


PARAMETERS = Parameters()
