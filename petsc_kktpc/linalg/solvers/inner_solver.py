"""The inner PETSc solver that factors a symmetric matrix, or stands in for its factors."""

import re
from contextlib import nullcontext
from copy import copy
from time import perf_counter

import numpy as np
from petsc4py import PETSc

from ...errors import FactorizationError, FactorMemoryError, InputError
from ...runtime import deadline, mumps, native, options
from ...runtime.capabilities import has_factor_package, has_ordering, has_partitioner
from ...runtime.context import FACTOR, TYPES, Context
from ...runtime.matrix import read_rows
from ...runtime.parallel import Communicator, blank_vector, communicator, on_arrays
from ...runtime.threads import without_openmp
from ..cost.factoring import SUPERNODAL_SWITCH
from ..system.hints import BlockHints
from .first_rank import FirstRankSolver, is_worth_gathering
from .multigrid import settings_for, without_overruled

_NUMERICAL_ERRORS = (71, 72, 76, 81, 82, 91)  # zero pivot, NaN, library error, not converged
PARALLEL_ANALYSIS = 5_000_000  # entries, past which MUMPS should not gather the pattern to order it
_MUMPS_LACKS_PARALLEL_ANALYSIS = -38
EXTRA_WORKSPACE = 30  # per cent, that MUMPS gets at first
_WORKSPACE = "mat_mumps_icntl_14"
_OUT_OF_MEMORY = 55
_CHOLMOD_OUT_OF_MEMORY = re.compile(r"CHOLMOD.* status -[23]\b")  # −3: too large to allocate


def default_backend(rank_count: int, pivoting: bool) -> str:
    if rank_count == 1 and not pivoting and has_factor_package("cholmod"):
        return "cholmod"
    return "mumps" if has_factor_package("mumps") else "petsc"


class InnerSolver:
    """A KSP with an inner prefix of its own. It analyses the pattern once, at the first `factor`.

    `definite` says that the matrix must be positive definite. Otherwise it is factored as LDLᵀ,
    with pivoting if that is asked for and at hand. The `hints` go to any solver but a
    factorisation, which has no use for them. `defaults` are options that the user's overrule;
    they all lapse if the user names another type of PC. Multigrid that the user names under the
    prefix of H or of S has defaults of its own.

    Unless an option names its type, a factor that one rank makes and uses faster than all of them
    is left to the first rank.
    """

    def __init__(
        self,
        comm: Communicator,
        context: Context,
        prefix: str = FACTOR,
        *,
        definite: bool,
        pivoting: bool = False,
        hints: BlockHints | None = None,
        defaults: dict[str, str] | None = None,
        symmetric: bool = True,
    ) -> None:
        self.comm, self._context, self._definite = comm, context, definite
        self._prefix, self._given = context.prefix + prefix, context.options_for(prefix)
        defaults, self._symmetric = defaults or {}, symmetric
        if self._given.get("pc_type") not in (None, defaults.get("pc_type")):
            own_type = context.options_under(prefix).get("pc_type") if prefix != FACTOR else None
            defaults = settings_for(own_type)
        self._given = without_overruled(defaults, self._given) | self._given
        if _WORKSPACE not in context.options_for(prefix):  # so that it can grow
            self._given.pop(_WORKSPACE, None)
        if not symmetric:
            self._given.setdefault("pc_type", "lu")
        self._hints = None if self._given.get("pc_type", "lu") in ("lu", "cholesky") else hints
        self._package = default_backend(comm.size, pivoting)
        is_bound = any(name in TYPES or name.startswith("mat_mumps") for name in self._given)
        is_plain = not (is_bound or pivoting) and has_factor_package("cholmod")
        self._may_gather = comm.size > 1 and is_plain
        self._gathered: FirstRankSolver | None = None
        self._may_analyse_in_parallel = comm.size > 1 and has_partitioner("parmetis")
        self._ksp: PETSc.KSP | None = None
        self._twin: InnerSolver | None = None  # for the transposed matrix
        self._redundant_negatives, self._seconds = 0, 0.0
        self._customises_redundant = any("redundant" in "".join(o) for o in self._given.items())
        self._extra_workspace = int(defaults.get(_WORKSPACE, EXTRA_WORKSPACE))
        self.flops = self.nonzeros = 0.0  # of the whole factor; 0 for an inner solver without one

    @property
    def request(self) -> tuple[dict[str, str], bool]:
        """All that it has been asked for. PETSc remembers that a factor was symmetric."""
        return self.options(), self._symmetric

    @property
    def pivots(self) -> bool:
        if self._gathered or (self._may_gather and not self._definite):
            return False
        return self.options().get("pc_factor_mat_solver_type") == "mumps"

    @property
    def is_direct(self) -> bool:
        """Whether a solve is just a pass over factors, with no further use of the matrix."""
        chosen = self.options()
        factors = chosen["pc_type"] in ("cholesky", "lu", "redundant")
        return factors and chosen["ksp_type"] == "preonly"

    def expect_unsymmetric(self) -> None:
        """Take LU from the next `factor` on, unless the user's options ask for Cholesky."""
        kind, package = map(self._given.get, ("pc_type", "pc_factor_mat_solver_type"))
        has_lu = kind is not None or package in (None, "mumps", "petsc")
        if not self._symmetric or kind in ("cholesky", "icc") or not has_lu:
            return
        self.destroy()
        self._symmetric = self._may_gather = False
        if kind is None:
            defaults = {"pc_type": "lu", "pc_factor_zeropivot": "0"}
            if package != "petsc" and has_factor_package("mumps"):
                defaults["mat_mumps_icntl_7"] = "6"  # as for LDLᵀ
            self._given = defaults | self._given

    def options(self) -> dict[str, str]:
        given = self._given
        chosen = {"ksp_type": "preonly", "pc_type": "cholesky"}
        if given.get("pc_type", "cholesky") != "cholesky":
            if given["pc_type"] == "lu" and has_factor_package("mumps"):
                chosen["pc_factor_mat_solver_type"] = "mumps"
                chosen[_WORKSPACE] = str(self._extra_workspace)
            elif given["pc_type"] == "lu" and self.comm.size > 1 and not self._symmetric:
                return chosen | {"pc_type": "redundant", "redundant_pc_factor_zeropivot": "0"}
            return chosen | given
        package = given.get("pc_factor_mat_solver_type", self._package)
        ordering = "amd" if has_ordering("amd") else "nd"
        if package == "petsc" and self.comm.size > 1:
            chosen |= {"redundant_pc_type": "cholesky", "redundant_pc_factor_zeropivot": "0"}
            chosen["redundant_pc_factor_mat_ordering_type"] = ordering
            return chosen | given | {"pc_type": "redundant"}
        chosen["pc_factor_mat_solver_type"] = package
        if package == "petsc":
            chosen |= {"pc_factor_mat_ordering_type": ordering, "pc_factor_zeropivot": "0"}
        elif package == "mumps":
            chosen[_WORKSPACE] = str(self._extra_workspace)
            if not self._definite:  # QAMD: MUMPS's own choice can crash on nearly dense rows
                chosen |= {"mat_mumps_icntl_7": "6", "mat_mumps_icntl_12": "1"}
        elif package == "cholmod":
            chosen["mat_cholmod_print"] = "0"
            if self._definite:  # only LLᵀ notices a negative pivot
                chosen |= {"mat_cholmod_final_ll": "1", "mat_cholmod_final_asis": "0"}
                chosen["mat_cholmod_supernodal_switch"] = str(SUPERNODAL_SWITCH)
            else:
                chosen["mat_cholmod_factor"] = "simplicial"
        return chosen | given

    def factor(self, mat: PETSc.Mat) -> None:
        """Raises FactorizationError when the values are at fault, and MemoryError when the factor
        does not fit. Another call may then follow."""
        deadline.require(self.comm, "the next factorisation", measured=self._seconds)
        self._drop_twin()
        started = perf_counter()
        if self._may_gather and self._ksp is None and self._factors_on_first_rank(mat):
            self._seconds = perf_counter() - started
            return None
        mat.setOption(PETSc.Mat.Option.SYMMETRIC, self._symmetric)
        if self._definite:
            mat.setOption(PETSc.Mat.Option.SPD, self._symmetric)
        # In a C host, PETSc's own handler would abort at an error that can be mended here.
        PETSc.Sys.pushErrorHandler("python")
        try:
            # Finding the thread pools takes as long as a small set-up of multigrid.
            factors = self.is_direct or "cholmod" in self.options().values()
            with (
                self._context.stats.timing("factor"),
                without_openmp() if factors else nullcontext(),
            ):
                if self._ksp is None:
                    self._start(mat)
                else:
                    self._set_up(mat)
        except PETSc.Error as error:
            status = self._mumps_status()
            self.destroy()
            if status in mumps.OUT_OF_WORKSPACE and self._extra_workspace < mumps.MOST_WORKSPACE:
                self._extra_workspace *= mumps.WORKSPACE_GROWTH
                return self.factor(mat)
            if status == _MUMPS_LACKS_PARALLEL_ANALYSIS and self._may_analyse_in_parallel:
                self._may_analyse_in_parallel = False
                return self.factor(mat)
            cause = str(error).splitlines()[-1].split("] ", 1)[-1]
            if self._is_out_of_memory(error, status):
                raise FactorMemoryError(
                    f"the inner solver (-{self._prefix}...) ran out of memory on a matrix with "
                    f"{mat.getSize()[0]} rows: {cause}"
                ) from None
            if error.ierr in _NUMERICAL_ERRORS:
                raise FactorizationError(cause) from None
            raise InputError(
                f"the inner solver (-{self._prefix}...) cannot be set up: {cause}"
            ) from error
        finally:
            PETSc.Sys.popErrorHandler()
        self._seconds = perf_counter() - started
        if self._definite and self._negative_pivots():
            raise FactorizationError("a pivot is negative")
        return None

    def _factors_on_first_rank(self, mat: PETSc.Mat) -> bool:
        with self._context.stats.timing("factor"):
            rows = read_rows(mat, comm=self.comm)
            if self._gathered is None and is_worth_gathering(self.comm, rows, self._definite):
                own = Context({}, self._prefix, self._given)
                alone = InnerSolver(communicator(PETSc.COMM_SELF), own, "", definite=self._definite)
                self._gathered = FirstRankSolver(self.comm, alone, own.stats)
            if self._gathered is not None:
                self.nonzeros, self.flops, name = self._gathered.factor(rows)
                self._context.stats.backend = f"{name} on the first rank"
        return self._gathered is not None

    def _is_out_of_memory(self, error: PETSc.Error, mumps_status: int) -> bool:
        capped = self._given.get("mat_mumps_icntl_23", "0") != "0"
        return (
            error.ierr == _OUT_OF_MEMORY
            or mumps_status in mumps.OUT_OF_MEMORY
            or (capped and mumps_status in mumps.OUT_OF_WORKSPACE)
            or _CHOLMOD_OUT_OF_MEMORY.search(str(error)) is not None
        )

    def _start(self, mat: PETSc.Mat) -> None:
        prefix, chosen = self._prefix, self.options()
        may_spread = self._may_analyse_in_parallel and "mat_mumps_icntl_7" not in self._given
        if may_spread and self.pivots and mat.getInfo()["nz_used"] > PARALLEL_ANALYSIS:
            chosen.setdefault("mat_mumps_icntl_28", "2")
        self._ksp = ksp = PETSc.KSP().create(self.comm.petsc)
        self._vectors = [blank_vector(self.comm, *mat.getSizes()[0]) for _ in range(2)]
        if self._hints is not None:
            self._hints.attach_to(mat, self.comm)
        self._solver = ""
        ksp.setOptionsPrefix(prefix)
        ksp.setOperators(mat)
        flops_before = PETSc.Log.getFlops()
        # Back ends read their options during set-up, when the host may have removed them.
        with options.inserted(prefix, chosen, self._context.prefix + FACTOR):
            ksp.setFromOptions()
            self._pc = ksp.getPC()
            if self._pc.getType() == "redundant":  # which stands in for the package that was named
                options.mark_as_used(prefix, "pc_factor_mat_solver_type")
            if self._pc.getType() in ("cholesky", "lu"):
                self._solver = self._pc.getFactorSolverType() or "petsc"
            self._set_up(mat)
        self._direct = ksp.getType() == "preonly"
        self._measure(mat, PETSc.Log.getFlops() - flops_before, chosen)

    def _set_up(self, mat: PETSc.Mat) -> None:
        assert self._ksp is not None
        self._ksp.setOperators(mat)
        self._ksp.setErrorIfNotConverged(True)
        self._pc.setReusePreconditioner(False)
        self._ksp.setUp()
        self._ksp.setUpOnBlocks()
        self._pc.setReusePreconditioner(True)  # a borrowed matrix gets its own diagonal back
        if self._pc.getType() == "redundant" and self._symmetric and not self._customises_redundant:
            self._redundant_negatives = native.factor_redundant(self._pc)
        self._ksp.setErrorIfNotConverged(False)

    def _measure(self, mat: PETSc.Mat, logged_flops: float, chosen: dict[str, str]) -> None:
        assert self._ksp is not None
        name = self._solver or f"{self._ksp.getType()} with {self._pc.getType()}"
        if self._solver == "mumps":
            factor = self._pc.getFactorMatrix()
            entries = factor.getMumpsInfog(29)  # negative: in millions
            self.nonzeros = entries if entries >= 0 else -1e6 * entries
            self.flops, name = factor.getMumpsRinfog(3), "MUMPS (multifrontal)"
        elif self._solver in ("cholmod", "petsc"):
            self.nonzeros = self._pc.getFactorMatrix().getInfo()["nz_used"]
            self.flops, name = self.nonzeros**2 / mat.getSize()[0], "PETSc " + self._pc.getType()
        if self._solver == "cholmod":
            self.flops = max(self.flops, logged_flops)
            kind = chosen.get("mat_cholmod_factor", "auto").lower()
            if kind == "auto":
                switch = float(chosen.get("mat_cholmod_supernodal_switch", 40))
                kind = "supernodal" if self.flops >= switch * self.nonzeros else "simplicial"
            name = f"CHOLMOD ({kind})"
        self._context.stats.backend = name

    def _mumps_status(self) -> int:
        try:
            return self._pc.getFactorMatrix().getMumpsInfog(1) if self._solver == "mumps" else 0
        except PETSc.Error:
            return 0

    def _negative_pivots(self) -> int:
        if self._pc.getType() == "redundant":
            return self._redundant_negatives
        if self._solver not in ("mumps", "petsc") or self._pc.getType() != "cholesky":
            return 0
        factor = self._pc.getFactorMatrix()
        return factor.getMumpsInfog(12) if self._solver == "mumps" else factor.getInertia()[0]

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        return self.solve_transpose(rhs) if self._context.transposed else self._solve(rhs)

    def _solve(self, rhs: np.ndarray) -> np.ndarray:
        if self._gathered is not None:
            return self._gathered.solve(rhs)
        assert self._ksp is not None
        return on_arrays(self._ksp.solve, self._vectors, rhs, np.zeros(rhs.size))

    def solve_transpose(self, rhs: np.ndarray) -> np.ndarray:
        if self._gathered is not None:
            return self._gathered.solve(rhs)
        assert self._ksp is not None
        kind = self._pc.getType()
        if self._symmetric and kind != "lu":
            return self._solve(rhs)
        if kind in ("lu", "redundant"):
            return on_arrays(self._ksp.solveTranspose, self._vectors, rhs, np.zeros(rhs.size))
        if self._twin is None:  # SOR and hypre cannot transpose what they have built
            twin, flipped = copy(self), self._ksp.getOperators()[1].transpose(PETSc.Mat())
            twin._ksp = None
            try:
                twin.factor(flipped)
            finally:
                flipped.destroy()
            self._twin = twin
        return self._twin._solve(rhs)

    def solve_block(self, rhs: np.ndarray) -> np.ndarray:
        """Solve for the columns of `rhs`, with one pass over the factor."""
        if self._gathered is not None:
            return self._gathered.solve(rhs)
        rhs = np.asfortranarray(rhs)
        solution = np.zeros_like(rhs)
        if not (self._direct and self._solver):
            for j in range(rhs.shape[1]):
                solution[:, j] = self.solve(rhs[:, j])
            return solution
        sizes = self._vectors[0].getSizes(), (None, rhs.shape[1])
        blocks = [
            PETSc.Mat().createDense(sizes, array=array.ravel("F"), comm=self.comm.petsc)
            for array in (rhs, solution)
        ]
        for block in blocks:
            block.assemble()
        with without_openmp():
            self._pc.getFactorMatrix().matSolve(*blocks)
        for block in blocks:
            block.destroy()
        return solution

    def view(self, viewer: PETSc.Viewer) -> None:
        if self._ksp is not None:
            self._ksp.view(viewer)
        elif self._gathered is not None:
            viewer.printfASCII(
                f"CHOLMOD on the first rank, with {self.nonzeros:.0f} entries in the factor; "
                f"-{self._prefix}pc_factor_mat_solver_type mumps would spread it over all\n"
            )

    def _drop_twin(self) -> None:
        twin, self._twin = self._twin, None
        if twin is not None:
            twin.destroy()

    def destroy(self) -> None:
        self._drop_twin()
        if self._gathered is not None:
            self._gathered.destroy()
            self._gathered = None
        if self._ksp is not None:
            for part in (*self._vectors, getattr(self, "_pc", None), self._ksp):
                if part is not None:
                    part.destroy()
            self._ksp = None
