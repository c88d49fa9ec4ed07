"""One solve of a user's linear system, judged by its true residual and by the PC's own check."""

import math
from dataclasses import dataclass
from time import perf_counter
from typing import Any

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc
from scipy.linalg import norm

from ..io import LinearSystem
from ..linalg.system.partition import find_split
from ..pc.auto import AutoPC, forecasts_of
from ..pc.base import PythonPC
from ..pc.constraint import ConstraintPC
from ..runtime.context import FACTOR, INNER_PREFIXES
from ..runtime.matrix import Matrix, Rows
from ..runtime.parallel import Communicator, wrap
from ..runtime.stats import Stats
from .outcome import NOT_SOLVED, explain

AUTO = "petsc_kktpc.AutoPC"
SYMMETRIC_PRECONDITIONERS = ("petsc_kktpc.ConstraintPC", "petsc_kktpc.UpdatedConstraintPC")
DETECT = "pc_fieldsplit_detect_saddle_point"
RESTARTS = 3  # from the true residual, when the method's own estimate was too hopeful


@dataclass
class Trial:
    converged: bool
    message: str
    iterations: int
    relative_residual: float
    method: str
    preconditioner: str
    route: str
    backend: str
    seconds: dict[str, float]
    x: np.ndarray
    strategy: str
    extra_iterations: int
    fields: dict[str, dict[str, float]]


def try_solver(
    comm: Communicator,
    system: LinearSystem,
    time_limit: float = math.inf,
    forecasts: dict[str, tuple[float, bool]] | None = None,
) -> Trial:
    """Solve as PETSc's options say. Every rank passes the whole system and gets the whole x.

    AutoPC adds what `forecasts_of` gives to `forecasts`.
    """
    K, size = system.matrix, system.matrix.shape[0]
    b = K @ np.ones(size) if system.rhs is None else system.rhs
    own = comm.share(size)
    matrix = Matrix(comm, Rows.of(_with_stored_diagonal(K)[own]), own.stop - own.start)
    restarts = 0 if PETSc.Options().hasName("ksp_type") else RESTARTS
    ksp = _make_solver(matrix, system)
    rtol, atol, _, limit = ksp.getTolerances()
    target = max(rtol * norm(b), atol)
    x, residual, iterations = np.zeros(size), b, 0
    stats = context.stats if isinstance(context := _context(ksp.getPC()), PythonPC) else Stats()
    started = ready = perf_counter()

    def watch_the_clock(ksp: PETSc.KSP, iteration: int, _: float) -> None:
        if comm.any(perf_counter() - started > time_limit):
            ksp.setTolerances(max_it=iteration + 1)

    if time_limit < math.inf:
        ksp.setMonitor(watch_the_clock)
    try:
        ksp.setUp()
        ready = perf_counter()
        for _ in range(1 + restarts):
            x += _solve(comm, ksp, residual[own])
            residual, iterations = b - K @ x, iterations + ksp.getIterationNumber()
            if stats.verdict or ksp.getConvergedReason() < 0 or _norm(comm, residual) <= target:
                break
            ksp.setTolerances(rtol=0.0, atol=target / 2, max_it=max(1, limit - iterations))
        stop = f"PETSc stopped with {_reason(ksp)}"
    except Exception as error:
        status, stop = explain(error)
        if status != NOT_SOLVED or stop == "interrupted":
            raise
    converged = _norm(comm, residual) <= target
    if stats.verdict and ksp.getConvergedReason() < 0:
        converged, stop = False, stats.verdict
    elif converged:
        stop = "the true residual meets the tolerance"
    elif stats.verdict:
        converged, stop = True, "the true residual is as small as rounding allows"
    elif ksp.getConvergedReason() > 0:
        stop += ", but the true residual misses the tolerance"
    if forecasts is not None:
        forecasts.update(forecasts_of(_context(ksp.getPC())))
    trial = Trial(
        converged=bool(converged),
        message=stop,
        iterations=iterations,
        relative_residual=_norm(comm, residual) / (norm(b) or 1.0),
        method=_name(ksp),
        preconditioner=_name(ksp.getPC()),
        route=stats.route,
        backend=stats.backend,
        seconds={"setup": ready - started, "solve": perf_counter() - ready},
        x=x,
        strategy=stats.strategy,
        extra_iterations=stats.extra_iterations,
        fields={name: accuracy._asdict() for name, accuracy in stats.fields.items()},
    )
    ksp.destroy()
    matrix.destroy()
    return trial


def _with_stored_diagonal(K: sp.csr_matrix) -> sp.csr_matrix:
    """PETSc's own factorisations refuse a matrix that leaves out a zero on the diagonal."""
    entries, diagonal = K.tocoo(), np.arange(K.shape[0])
    places = np.r_[entries.row, diagonal], np.r_[entries.col, diagonal]
    return sp.csr_matrix((np.r_[entries.data, np.zeros(diagonal.size)], places), K.shape)


def _is_symmetric(K: sp.csr_matrix) -> bool:
    """Up to the rounding of an assembly, judged row by row since scales vary widely."""
    difference, size = (abs(M).max(axis=1).toarray() for M in (K - K.T, K))
    return bool((difference <= 1e-12 * size).all())


def _stated_primal_size(system: LinearSystem) -> int | None:
    """The file's first block, unless the signs show that it is one of three and not of two."""
    if not system.primal_size:
        return None
    rest = system.matrix.diagonal()[system.primal_size :]
    return None if (rest > 0).any() and (rest < 0).any() else system.primal_size


def default_preconditioner() -> str:
    """AutoPC, unless an option is meant for ConstraintPC."""
    given = PETSc.Options().getAll()
    its_own = {o.name for o in ConstraintPC.OPTIONS} - {o.name for o in AutoPC.OPTIONS}
    meant = any(name in its_own or name.startswith(FACTOR) for name in given)
    meant |= str(given.get("ksp_python_type")).endswith("ProjectedCG")
    steered = {"pc_kkt_strategy", "pc_kkt_schur_type"} & given.keys()
    return SYMMETRIC_PRECONDITIONERS[0] if meant and not steered else AUTO


def _make_solver(matrix: Matrix, system: LinearSystem) -> PETSc.KSP:
    database = PETSc.Options()

    def choose(name: str, default: Any) -> str:
        if not database.hasName(name):
            database.setValue(name, default)
        return str(database.getString(name, ""))

    symmetric = _is_symmetric(system.matrix)
    matrix.mat.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)
    pc_type = choose("pc_type", "python")
    if pc_type == "python":
        pc_type = choose("pc_python_type", default_preconditioner())
        if pc_type == AUTO:
            choose("pc_kkt_raise", True)  # so that the message names the cause
        if primal_size := _stated_primal_size(system):
            choose("pc_kkt_primal_size", primal_size)
    given = database.getAll()
    iterates = any(inner + "ksp_type" in given for inner in INNER_PREFIXES)
    if iterates or pc_type in (AUTO, "fieldsplit"):  # it may vary between iterations
        method = "fgmres"
    else:
        method = "python" if symmetric and pc_type in SYMMETRIC_PRECONDITIONERS else "gmres"
    method = choose("ksp_type", "python" if "ksp_python_type" in given else method)
    if method == "python":
        choose("ksp_python_type", "petsc_kktpc.SQMR")
    elif method in ("gmres", "fgmres"):
        choose("ksp_gmres_restart", 200)
        owner = "gmres" if PETSc.Sys.getVersion() < (3, 26) else "orthogonalization"
        choose(f"ksp_{owner}_cgs_refinement_type", "refine_ifneeded")
        if "ksp_norm_type" not in given:
            choose("ksp_pc_side", "right")  # so that it measures the true residual
    choose("ksp_rtol", 1e-8)
    if pc_type == "fieldsplit" and system.matrix.diagonal().all() and database.hasName(DETECT):
        database.setValue(DETECT, False)  # it looks for zeros on the diagonal
    ksp = PETSc.KSP().create(matrix.comm.petsc)
    ksp.setOperators(matrix.mat)
    ksp.setFromOptions()
    if pc_type == "fieldsplit" and not (
        database.getBool(DETECT, False) or "pc_fieldsplit_block_size" in given
    ):
        _name_fields(ksp.getPC(), matrix, _stated_primal_size(system))
    return ksp


def _name_fields(pc: PETSc.PC, matrix: Matrix, primal_size: int | None) -> None:
    """Give PETSc's fieldsplit the blocks that our preconditioners would find."""
    if PETSc.Options().hasName("pc_kkt_primal_size"):
        primal_size = PETSc.Options().getInt("pc_kkt_primal_size")
    is_primal, _ = find_split(matrix.comm, pc, matrix.rows, primal_size, "")
    numbers = np.arange(*matrix.mat.getOwnershipRange(), dtype=PETSc.IntType)
    for name, mask in (("0", is_primal), ("1", ~is_primal)):
        field = PETSc.IS().createGeneral(numbers[mask], comm=matrix.comm.petsc)
        pc.setFieldSplitIS((name, field))
        field.destroy()


def _solve(comm: Communicator, ksp: PETSc.KSP, local_rhs: np.ndarray) -> np.ndarray:
    solution = np.zeros(local_rhs.size)
    vectors = wrap(local_rhs.copy(), comm), wrap(solution, comm)
    ksp.solve(*vectors)
    for vector in vectors:
        vector.destroy()
    return np.concatenate(comm.gather(solution))


def _norm(comm: Communicator, whole: np.ndarray) -> float:
    return comm.broadcast(float(norm(whole, check_finite=False)))  # so that all ranks agree


def _reason(ksp: PETSc.KSP) -> str:
    reasons = vars(PETSc.KSP.ConvergedReason).items()
    code = ksp.getConvergedReason()
    return next((name for name, value in reasons if value == code), str(code))


def _context(solver: PETSc.KSP | PETSc.PC) -> Any:
    return solver.getPythonContext() if solver.getType() == "python" else None


def _name(solver: PETSc.KSP | PETSc.PC) -> str:
    return type(_context(solver)).__name__ if _context(solver) else str(solver.getType())
