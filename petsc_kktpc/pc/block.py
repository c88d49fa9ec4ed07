"""Block diagonal and block triangular preconditioners."""

from ..linalg.methods.block_inverse import WEIGHT, AugmentedBlockInverse, SchurBlockInverse
from ..linalg.methods.exact.inverse import Inverse
from ..linalg.system.system import System
from ..runtime.context import Context
from ..runtime.options import Option
from .constraint import ConstraintPC
from .saddle_point import SaddlePointPC

BLOCK_TYPE = Option(
    "pc_kkt_block_type",
    "diagonal",
    "The block preconditioner",
    ("diagonal", "triangular", "augmented_diagonal", "augmented_triangular"),
)


class BlockPC(SaddlePointPC):
    """Precondition [H Aᵀ; A −C] with one of these::

        diagonal              diag(G, S), where S = A G⁻¹ Aᵀ + C      for MINRES
        triangular            [G Aᵀ; 0 −S]                            for GMRES
        augmented_diagonal    diag(H + AᵀW⁻¹A, W)                     for MINRES
        augmented_triangular  [H + AᵀW⁻¹A, Aᵀ; 0, W]                  for GMRES

    With G = H, MINRES needs 3 iterations for the first (if C = 0) and GMRES 2 for the second.
    The augmented kinds use H itself, which may be singular.

    Parameters
    ----------
    primal : PETSc.IS, optional
        The primal unknowns, by their global numbers.
    **settings
        `block_type`, `block_weight` and those of `ConstraintPC`. Each is an option of
        docs/options.md without `pc_kkt_`, and the options database wins over it.

    Raises
    ------
    TypeError
        If a setting is unknown.
    InputError
        If a setting's value is bad, or at set-up if the matrix is malformed.
    FactorizationError
        At set-up, if the matrix's values allow no preconditioner.

    References
    ----------
    .. [1] M. F. Murphy, G. H. Golub and A. J. Wathen, A note on preconditioning for indefinite
       linear systems, SIAM J. Sci. Comput. 21, 2000.

    Examples
    --------
    >>> from petsc4py import PETSc
    >>> from petsc_kktpc import BlockPC
    >>> K = PETSc.Mat().createDense(3, array=[[2, 0, 1], [0, 4, 1], [1, 1, 0]]).convert("aij")
    >>> pc = PETSc.PC().createPython(BlockPC(primal_size=2, block_type="diagonal"))
    >>> pc.setOperators(K)
    >>> x, b = K.createVecs()
    >>> b.array = 2, 4, 0.75
    >>> pc.apply(b, x)
    >>> x.array.round(6).tolist()
    [1.0, 1.0, 1.0]
    """

    OPTIONS = (BLOCK_TYPE, WEIGHT, *ConstraintPC.OPTIONS)
    _BORROWS_BLOCKS = True

    def _make_inverse(self, blocks: System, context: Context) -> Inverse:
        kind = context.settings["block_type"]
        inverse = AugmentedBlockInverse if kind.startswith("augmented") else SchurBlockInverse
        return inverse(blocks, context, triangular=kind.endswith("triangular"))
