"""Spectra and bounds for the exact and the updated constraint preconditioner."""

import math
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from ..errors import InputError
from ..linalg.methods.exact.inverse import FACTORIZATION, PIVOTING, ExactInverse
from ..linalg.methods.updated import selection
from ..linalg.system.blocks import Change
from ..linalg.system.hessian import HESSIAN
from ..linalg.system.reader import HostSystem
from ..qp.data.validation import tidy_matrix
from ..runtime import options
from ..runtime.context import Context
from ..runtime.matrix import Rows
from ..runtime.parallel import Communicator
from .eigenvalues import DENSE_LIMIT, Operator, Spectrum, spectrum

DIAGONAL_HESSIANS = ("diagonal", "enhanced_diagonal", "identity")
Interval = tuple[float, float]


@dataclass(frozen=True)
class UpdateBounds:
    """Where the eigenvalues under the updated preconditioner lie.

    Attributes
    ----------
    real : (float, float)
        Holds the real ones.
    complex_real_part : (float, float)
        Holds the real parts of the others.
    imaginary_part : float
        Bounds the magnitude of their imaginary parts.

    Examples
    --------
    >>> from petsc_kktpc import analysis
    >>> K = [[2, 1, 1], [1, 2, 0], [1, 0, 0]]
    >>> bounds = analysis.constraint_spectra(K, 2, seed=K).bounds
    >>> round(float(bounds.imaginary_part), 6)
    0.5
    """

    real: Interval
    complex_real_part: Interval
    imaginary_part: float


@dataclass(frozen=True, eq=False)
class ConstraintSpectra:
    """What `constraint_spectra` finds. The fields from `updated` on are None without a seed.

    Attributes
    ----------
    matrix, hessian, exact : Spectrum
        Of K, of G^-½ H G^-½, and of K under the exact preconditioner.
    exact_bounds : (float, float)
        Holds the eigenvalues of `exact`.
    failed_assumptions : tuple of str
        A sentence for each assumption of the bounds that does not hold.
    updated : Spectrum
        Of K under the updated preconditioner.
    bounds : UpdateBounds
        For `updated`. None also where an assumption fails.
    gamma : ndarray
        The current weights over the seed's, for each unknown.
    corrected : ndarray
        The unknowns whose weights are brought up to date.
    schur : Spectrum
        Of S_upd⁻¹ S.
    schur_bounds : (float, float)
        Holds the eigenvalues of `schur`.

    Examples
    --------
    >>> from petsc_kktpc import analysis
    >>> K = [[2, 1, 1], [1, 2, 0], [1, 0, 0]]
    >>> seed = [[200, 1, 1], [1, 2, 0], [1, 0, 0]]
    >>> analysis.constraint_spectra(K, 2, seed).corrected.tolist()
    [0]
    """

    matrix: Spectrum
    hessian: Spectrum
    exact: Spectrum
    exact_bounds: Interval
    failed_assumptions: tuple[str, ...] = ()
    updated: Spectrum | None = None
    bounds: UpdateBounds | None = None
    gamma: np.ndarray | None = None
    corrected: np.ndarray | None = None
    schur: Spectrum | None = None
    schur_bounds: Interval | None = None


def constraint_spectra(
    K: Any,
    primal_size: int,
    seed: Any = None,
    *,
    rank: int = 50,
    thresholds: Interval = (0.1, 10.0),
    hessian: str = "diagonal",
    dense_limit: int = DENSE_LIMIT,
) -> ConstraintSpectra:
    """The eigenvalues of K alone, and under the exact and the updated preconditioner.

    Parameters
    ----------
    K : matrix
        [H Aᵀ; A −C], or its negative.
    primal_size : int
        The first so many unknowns are primal.
    seed : matrix, optional
        An earlier matrix with the same A, whose Schur complement gets the correction of [1]_.
    rank : int
        The greatest rank of that correction.
    thresholds : (float, float)
        The most extreme ratios γ outside this interval are corrected.
    hessian : {"diagonal", "identity", "enhanced_diagonal"}
        The choice of G.
    dense_limit : int
        Up to this many unknowns all eigenvalues are computed, and above it they are estimated.

    Returns
    -------
    ConstraintSpectra
        The spectra and their bounds.

    Raises
    ------
    InputError
        If a matrix or a setting is malformed, or the seed does not fit K.

    References
    ----------
    .. [1] S. Bellavia, V. De Simone, D. di Serafino and B. Morini, Updating constraint
       preconditioners for KKT systems in quadratic programming via low-rank corrections, SIAM J.
       Optim. 25, 2015.

    Examples
    --------
    >>> from petsc_kktpc import analysis
    >>> K = [[2, 1, 1], [1, 2, 0], [1, 0, 0]]
    >>> analysis.constraint_spectra(K, 2).exact.values.round(4).tolist()
    [1.0, 1.0, 1.0]
    """
    if hessian not in DIAGONAL_HESSIANS:
        raise InputError(f"hessian must be one of {', '.join(DIAGONAL_HESSIANS)}, not {hessian!r}")
    if rank < 0 or not 0 <= thresholds[0] <= 1 <= thresholds[1]:
        raise InputError("the rank must be 0 or more, and the thresholds 0 <= low <= 1 <= high")
    with ExitStack() as stack:
        current = _System(stack, K, "K", primal_size, hessian)
        current.inverse.update(Change.PATTERN)
        n, K = primal_size, current.matrix
        H, root = K[:n, :n], np.sqrt(current.inverse.elimination.weights[:n])
        X = spectrum(lambda v: root * (H @ (root * v)), n, dense_limit, symmetric=True)
        a, b = X.extent
        exact = current.preconditioned(current.inverse.route.solve_schur, dense_limit)
        found: dict[str, Any] = {
            "matrix": spectrum(K.dot, K.shape[0], dense_limit, symmetric=True),
            "hessian": X,
            "exact": Spectrum(exact.values.real, exact.complete),  # the rest is rounding
            "exact_bounds": (min(a, 1.0), max(b, 1.0)),
        }
        if seed is not None:
            earlier = _System(stack, seed, "seed", n, hessian)
            found |= _update(stack, current, earlier, rank, thresholds, dense_limit)
            failed = _failed_assumptions(a, b, *found["schur_bounds"])
            found["failed_assumptions"] = failed
            found["bounds"] = None if failed else _bounds(a, b, *found["schur_bounds"])
    return ConstraintSpectra(**found)


class _System:
    """A matrix in the standard signs, and the package's own preconditioner for it, not yet set."""

    def __init__(self, stack: ExitStack, K: Any, name: str, n: int, hessian: str) -> None:
        K = tidy_matrix(K, name, None, np.shape(K)[-1] if np.ndim(K) else 0)
        size = K.shape[0]
        if K.shape[1] != size or not 0 < n <= size:
            raise InputError(
                f"{name} must be square, with 1 to all of its unknowns primal: "
                f"its shape is {K.shape} and primal_size is {n}"
            )
        blocks = HostSystem.split_as(
            Communicator(PETSc.COMM_SELF), Rows.of(K.copy()), np.arange(size) < n
        )
        stack.callback(blocks.destroy)
        self.n, self.matrix = n, sp.csr_matrix((blocks.values, K.indices, K.indptr), K.shape)
        if abs(self.matrix - self.matrix.T).max() > 1e-12 * abs(K).max():
            raise InputError(f"{name} is not symmetric")
        settings = options.defaults((HESSIAN, FACTORIZATION, PIVOTING)) | {"hessian": hessian}
        self.inverse = ExactInverse(blocks, Context(settings))
        stack.callback(self.inverse.destroy)
        self.weights = np.r_[1 / self.inverse.hessian.diagonal(), -blocks.diagonal[n:]]

    def schur_scale(self) -> np.ndarray:
        diagonal = self.inverse.elimination.schur_diagonal()
        return np.sqrt(np.where(diagonal > 0, diagonal, 1.0))

    def preconditioned(self, solve_schur: Operator, dense_limit: int) -> Spectrum:
        # A similar matrix with the scaling of G and S taken out, which spans many decades.
        scale = np.r_[1 / np.sqrt(self.weights[: self.n]), self.schur_scale()]
        solve = self.inverse.elimination.solve
        return spectrum(
            lambda v: scale * solve(self.matrix @ (v / scale), solve_schur), scale.size, dense_limit
        )


def _update(
    stack: ExitStack,
    current: _System,
    seed: _System,
    rank: int,
    thresholds: Interval,
    dense_limit: int,
) -> dict[str, Any]:
    n, K = current.n, current.matrix
    A, m = K[n:, :n], K.shape[0] - n
    if seed.matrix.shape != K.shape or (seed.matrix[n:, :n] != A).nnz:
        raise InputError("the seed must have the same size and the same A as K")
    if not (current.inverse.blocks.c_is_diagonal and seed.inverse.blocks.c_is_diagonal):
        raise InputError("the ratios γ are defined only for a diagonal C")
    gamma = selection.ratios(current.weights, seed.weights)
    gamma[:n][abs(A).T @ np.ones(m) == 0] = 1.0  # in no constraint
    corrected = selection.by_ratio(current.inverse.blocks.comm, gamma, rank, thresholds)
    left = np.r_[np.delete(gamma, corrected), 1.0]

    # S_upd is the Schur complement for a mixture of the weights. Factoring it directly keeps the
    # rounding errors of a downdate out of the spectrum.
    w = seed.weights.copy()
    w[corrected] = current.weights[corrected]
    coupling = sp.csr_matrix((A.data, A.indices, np.r_[np.zeros(n, int), A.indptr]), K.shape)
    mixture = coupling + coupling.T + sp.diags(np.r_[1 / w[:n], -w[n:]])
    updated = _System(stack, mixture, "the corrected seed", n, "diagonal").inverse
    updated.update(Change.PATTERN)
    solve, scale, columns = (
        updated.route.solve_schur,
        current.schur_scale(),
        current.inverse.elimination,
    )

    def schur_ratio(v: np.ndarray) -> np.ndarray:
        weighted = current.weights * columns.matrix.mult_transpose(v / scale)
        return scale * solve(columns.matrix.mult(weighted))

    schur = spectrum(schur_ratio, m, dense_limit) if m else Spectrum(np.ones(1), True)
    return {
        "updated": current.preconditioned(solve, dense_limit),
        "gamma": gamma,
        "corrected": corrected,
        "schur": Spectrum(schur.values.real, schur.complete),
        "schur_bounds": (float(left.min()), float(left.max())),
    }


def _failed_assumptions(a: float, b: float, gamma_lo: float, gamma_hi: float) -> tuple[str, ...]:
    failures = {
        f"H must be positive semidefinite, but X has the eigenvalue {a:.3g}.": a < -1e-8,
        f"The eigenvalues of X must be below 2, but they reach {b:.3g}.": b >= 2,
        "The ratios γ must be finite and positive, but an uncorrected entry of C is zero in just "
        "one of the two matrices.": not 0 < gamma_lo <= gamma_hi < math.inf,
    }
    return tuple(sentence for sentence, fails in failures.items() if fails)


def _bounds(a: float, b: float, gamma_lo: float, gamma_hi: float) -> UpdateBounds:
    lo, hi = gamma_lo * min(2 - b, 1), gamma_hi * max(2 - a, 1)
    return UpdateBounds(
        real=(min(a, lo), max(b, hi)),
        complex_real_part=((a + lo) / 2, (b + hi) / 2),
        imaginary_part=math.sqrt(gamma_hi) * max(abs(1 - a), abs(1 - b)),
    )
