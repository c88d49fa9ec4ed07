"""Settings of hypre and GAMG that suit the blocks of saddle-point systems."""

from ...runtime.capabilities import has_preconditioner
from ..cost.work import Work

# For a row and for an entry: scattered in the set-up, and streamed in a cycle.
SETUP, SHORT_LIVED_SETUP, CYCLE = (120, 20), (100, 4), (60, 5.5)
SETUP_CALLS = 400
# Bricks and quadratic tetrahedra have more entries in a row than this. Their coarse levels fill in
# unless only the strongest couplings count, which costs iterations on a thinner stencil.
WIDE_STENCIL = 18
AGGREGATION = {
    "pc_type": "gamg",
    "pc_gamg_threshold": "0.03",
    "pc_gamg_threshold_scale": "0.5",
    "pc_gamg_coarse_eq_limit": "200",
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": "2",
    "mg_levels_pc_type": "sor",
}


def multigrid(light: bool = False, short_lived: bool = False) -> dict[str, str]:
    """For a scalar operator. A `light` cycle smooths half as much. A `short_lived` hierarchy is
    coarsened aggressively, which more than halves its set-up in three dimensions."""
    if not has_preconditioner("hypre"):
        return AGGREGATION
    settings = {"coarsen_type": "HMIS", "interp_type": "ext+i", "P_max": "4", "no_CF": "true"}
    if short_lived:
        settings["agg_nl"] = "1"
    if light:
        settings |= {
            "relax_type_down": "l1-Gauss-Seidel",
            "relax_type_up": "backward-l1-Gauss-Seidel",
            "relax_type_coarse": "l1scaled-SOR/Jacobi",  # or a newer hypre's cycle is unsymmetric
        }
    else:
        settings["relax_type_all"] = "l1scaled-SOR/Jacobi"
    return {"pc_type": "hypre"} | {f"pc_hypre_boomeramg_{k}": v for k, v in settings.items()}


def for_stencil(defaults: dict[str, str], entries: float) -> dict[str, str]:
    """The same settings, for a matrix with so many entries in a row."""
    is_wide = entries > WIDE_STENCIL and defaults.get("pc_type") == "hypre"
    return defaults | {"pc_hypre_boomeramg_strong_threshold": "0.5"} if is_wide else defaults


def multigrid_work(rows: float, entries: float, short_lived: bool = False) -> tuple[Work, Work]:
    """Of the set-up, and of a light cycle."""
    per_row, per_entry = SHORT_LIVED_SETUP if short_lived else SETUP
    setup = Work(SETUP_CALLS, scattered=per_row * rows + per_entry * entries)
    return setup, Work(calls=1, streamed=CYCLE[0] * rows + CYCLE[1] * entries)


def without_overruled(defaults: dict[str, str], given: dict[str, str]) -> dict[str, str]:
    """In hypre, the smoothers for one direction would win over the user's for all."""
    stem = "pc_hypre_boomeramg_relax_type_"
    overruled = (stem + "down", stem + "up", stem + "coarse") if stem + "all" in given else ()
    return {name: value for name, value in defaults.items() if name not in overruled}


def settings_for(pc_type: str | None) -> dict[str, str]:
    """The defaults that go with a user's choice of multigrid."""
    return {"gamg": AGGREGATION, "hypre": multigrid()}.get(pc_type or "", {})
