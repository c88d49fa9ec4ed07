"""Draw spectra with their bounds."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import InputError
from ..io import atomic_output
from ..io.common.streams import FilePath
from .constraint import ConstraintSpectra
from .eigenvalues import Spectrum
from .history_plot import picture_format
from .unreduced import UnreducedSpectrum

_BOUND = "tab:orange"


def plot_constraint_spectra(spectra: ConstraintSpectra, path: FilePath, title: str = "") -> None:
    """Draw the eigenvalues of K alone and under each preconditioner, and the ratios γ.

    Parameters
    ----------
    spectra : ConstraintSpectra
        From `constraint_spectra`.
    path : str or path-like
        The picture's file, ending in .png, .svg or .pdf.
    title : str
        The picture's heading.

    Raises
    ------
    InputError
        If matplotlib is missing, or the file cannot be written.

    Examples
    --------
    >>> from petsc_kktpc import analysis
    >>> K = [[2, 1, 1], [1, 2, 0], [1, 0, 0]]
    >>> analysis.plot_constraint_spectra(analysis.constraint_spectra(K, 2), "spectra.svg")
    """
    figure = _figure(path, (7, 4 if spectra.updated is None else 8))
    axes = figure.subplots(2 if spectra.updated is None else 4)
    _magnitudes(axes[0], spectra.matrix)
    _points(axes[1], spectra.exact, "exact preconditioner")
    _real_axis(axes[1], spectra.exact, spectra.exact_bounds)
    if spectra.updated is not None:
        assert spectra.gamma is not None and spectra.corrected is not None
        bounds = spectra.bounds
        name = f"updated preconditioner, rank {spectra.corrected.size}"
        _points(axes[2], spectra.updated, name + ("" if bounds else "; the bounds do not apply"))
        if bounds is not None and spectra.updated.values.imag.any():
            (left, right), top = bounds.complex_real_part, bounds.imaginary_part
            box = [left, right, right, left, left], [-top, -top, top, top, -top]
            axes[2].plot(*box, color=_BOUND, linestyle=":", label="bounds if not real")
        _real_axis(axes[2], spectra.updated, None if bounds is None else bounds.real)
        _ratios(axes[3], spectra.gamma, spectra.corrected)
    _save(figure, path, title)


def plot_unreduced_spectra(
    spectra: Mapping[int, UnreducedSpectrum], path: FilePath, title: str = ""
) -> None:
    """Draw the eigenvalues nearest zero and their bounds, by interior-point iteration.

    Parameters
    ----------
    spectra : dict of int to UnreducedSpectrum
        From `unreduced_spectra`.
    path : str or path-like
        The picture's file, ending in .png, .svg or .pdf.
    title : str
        The picture's heading.

    Raises
    ------
    InputError
        If there are no spectra, matplotlib is missing, or the file cannot be written.

    Examples
    --------
    >>> from petsc_kktpc import analysis, gallery
    >>> spectra = analysis.unreduced_spectra(gallery.qpband(4))
    >>> analysis.plot_unreduced_spectra(spectra, "spectra.svg")
    """
    if not spectra:
        raise InputError("there is no iteration to draw")
    figure = _figure(path, (8, 3.6))
    iterations, records = list(spectra), list(spectra.values())
    estimated = "" if all(record.complete for record in records) else " (estimated)"
    for axis, side in zip(figure.subplots(1, 2), ("negative", "positive"), strict=True):
        sizes = [abs(getattr(record, side)) or np.nan for record in records]
        axis.plot(iterations, sizes, marker="o", markersize=4, label="eigenvalue" + estimated)
        bounds = [getattr(record, f"{side}_bounds") for record in records]
        for name in bounds[0]:
            values = [abs(bound[name].value or np.nan) for bound in bounds]
            label = f"bound: {name}" + (" (never applies)" if np.isnan(values).all() else "")
            colour = "tab:green" if name == "general" else _BOUND
            axis.plot(iterations, values, "x--", color=colour, label=label)
        if not np.isnan(sizes).all():
            axis.set_yscale("log")
        axis.set(title=f"{side} eigenvalue nearest zero", xlabel="iteration", ylabel="magnitude")
        axis.xaxis.get_major_locator().set_params(integer=True)
        axis.legend(fontsize="small")
    _save(figure, path, title)


def _magnitudes(axis: Any, spectrum: Spectrum) -> None:
    values = spectrum.values[spectrum.values != 0]
    axis.plot(np.abs(values), np.sign(values), ".", markersize=4)
    axis.set_title("no preconditioner" + _ritz(spectrum), fontsize="medium")
    axis.set(xscale="log", xlabel="magnitude", ylim=(-2, 2))
    axis.set_yticks([-1, 1], ["negative", "positive"])


def _ritz(spectrum: Spectrum) -> str:
    return "" if spectrum.complete else " (Ritz values)"


def _points(axis: Any, spectrum: Spectrum, name: str) -> None:
    axis.plot(spectrum.values.real, spectrum.values.imag, ".", markersize=4)
    axis.set_title(name + _ritz(spectrum), fontsize="medium")
    axis.set(xlabel="real part", ylabel="imaginary part")
    if not spectrum.values.imag.any():
        axis.set(yticks=[0], ylim=(-1, 1))


def _real_axis(axis: Any, spectrum: Spectrum, bounds: tuple[float, float] | None) -> None:
    low = spectrum.extent[0]
    if low > 0:
        axis.set_xscale("log")
    for number, bound in enumerate(bounds or ()):
        if bound > 1e-8 * low or low <= 0:  # a bound of zero has no place on a log scale
            label = "bounds" if number else None
            axis.axvline(bound, color=_BOUND, linestyle="--", label=label)
    if low > 0:
        left, right = axis.get_xlim()
        axis.set_xlim(min(left, 0.09), max(right, 11))
    if bounds:
        axis.legend(fontsize="small", loc="best")


def _ratios(axis: Any, gamma: np.ndarray, corrected: np.ndarray) -> None:
    order = np.argsort(gamma)
    shown, chosen = (gamma[order] > 0) & np.isfinite(gamma[order]), np.isin(order, corrected)
    for part, label, colour in ((~chosen, "left alone", "tab:gray"), (chosen, "corrected", "red")):
        where = np.flatnonzero(part & shown)
        axis.plot(where, gamma[order[where]], ".", markersize=4, color=colour, label=label)
    axis.set(yscale="log", xlabel="unknowns, sorted by γ", ylabel="γ")
    axis.set_title("weights over those of the seed", fontsize="medium")
    axis.legend(fontsize="small")


def _figure(path: FilePath, size: tuple[float, float]) -> Any:
    picture_format(path)
    from matplotlib.figure import Figure

    return Figure(figsize=size, layout="constrained")


def _save(figure: Any, path: FilePath, title: str) -> None:
    if title:
        figure.suptitle(title, parse_math=False)
    with atomic_output(path) as temporary:
        figure.savefig(temporary, format=picture_format(path), dpi=100)
