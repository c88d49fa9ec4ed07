"""Draw the course of a solve."""

import os
from pathlib import Path

from ..errors import InputError
from ..io import atomic_output
from ..io.common.streams import FilePath
from ..qp.data.result import Result

__all__ = ["plot_history"]

_FORMATS = ("png", "svg", "pdf")
_CURVES = {
    "primal_residual": "primal residual",
    "dual_residual": "dual residual",
    "duality_gap": "duality gap",
}
_FRESH, _REUSED = "tab:red", "tab:gray"


def picture_format(path: FilePath) -> str:
    """The format that the name asks for. Raises an InputError if it cannot be drawn."""
    suffix = Path(path).suffix.lower().removeprefix(".")
    if suffix not in _FORMATS:
        raise InputError(f"{os.fspath(path)}: a picture's name must end in .png, .svg or .pdf")
    try:
        import matplotlib  # noqa: F401
    except ImportError:
        raise InputError("pictures need matplotlib: pip install 'petsc-kktpc[plot]'") from None
    return suffix


def plot_history(result: Result, path: FilePath, name: str = "") -> None:
    """Draw residuals, Krylov iterations and time along a solve, and mark each factorisation.

    Parameters
    ----------
    result : Result
        The solve to draw.
    path : str or path-like
        The picture's file, ending in .png, .svg or .pdf.
    name : str
        The problem's name, for the title.

    Raises
    ------
    InputError
        If matplotlib is missing, or the file cannot be written.

    Examples
    --------
    >>> from petsc_kktpc import analysis, solve_qp
    >>> analysis.plot_history(solve_qp([[2.0]], [3.0], lb=-1), "history.svg")
    """
    suffix = picture_format(path)
    from matplotlib.figure import Figure
    from matplotlib.patches import Patch
    from matplotlib.ticker import MaxNLocator

    history = result.history
    numbers = [record.iteration for record in history]
    figure = Figure(figsize=(7, 7), layout="constrained")
    residuals, krylov, times = figure.subplots(3, sharex=True, height_ratios=(2, 1, 1))
    residuals.set_yscale("log")
    for field, label in _CURVES.items():
        values = [record[field] or float("nan") for record in history]  # zero has no logarithm
        residuals.plot(numbers, values, marker=".", label=label)
    for record in history:
        if record.factorizations:
            residuals.axvline(record.iteration, color=_FRESH, alpha=0.3, linewidth=1, zorder=0)
    residuals.legend()
    colours = [_FRESH if record.factorizations else _REUSED for record in history]
    krylov.bar(numbers, [record.krylov_iterations for record in history], color=colours)
    times.bar(numbers, [record.seconds for record in history], color=colours)
    krylov.set(ylabel="Krylov iterations")
    times.set(ylabel="seconds", xlabel="iteration")
    for axis in (krylov.yaxis, times.xaxis):
        axis.set_major_locator(MaxNLocator(integer=True))
    marks = [Patch(color=_FRESH, label="fresh factor"), Patch(color=_REUSED, label="factor kept")]
    krylov.legend(handles=marks, ncols=2, loc="lower right", bbox_to_anchor=(1, 1), frameon=False)
    title = f"{result.status} after {result.iterations} iterations"
    figure.suptitle(f"{name}: {title}" if name else title, parse_math=False)
    with atomic_output(path) as temporary:
        figure.savefig(temporary, format=suffix, dpi=120)
