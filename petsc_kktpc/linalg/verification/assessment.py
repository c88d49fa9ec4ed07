"""How far one answer is from the solution, in each field and with no regard to units."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...runtime.matrix import is_readable
from .equations import Equations
from .extended import extended_residual

EPS = float(np.finfo(float).eps)
PROBES = 6  # so many make it rare that a row's terms seem 20 times smaller than they are
# A group is a guess, and may hold only zeros, such as the cross-flow in a pipe. So it counts as no
# smaller than this share of its natural size, at which its terms would match the others'.
GROUP_FLOOR = 0.03
SMALL_GROUP = 0.01  # of its field. Such a group is more likely a corner than a field of its own
# An error below so many roundings of the natural size is forgiven, as far as rounding causes it.
# That is all that can be asked of a field that is zero.
NEGLIGIBLE = 5e4
MOST_ROUNDINGS = 30.0  # that an assembled product leaves. More noise comes from a bad x
ROUNDING_SPREAD = 4.0  # by which one sample of the rounding errors may exceed another
SAME_SIZE = 1e-3  # a relative change that is far less than the error of the probes


def ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    """With 0 / 0 = 0."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return np.where(above == 0, 0.0, above / below)


class Glance(NamedTuple):
    worst_error: float
    field_errors: np.ndarray
    row_sizes: np.ndarray  # for each group


class Assessment:
    """Each measurement is taken when first used, and collectively.

    The preconditioned residual stands for the error. `sizes`, `errors`, `residuals`, `roundings`
    and `floors` hold a root mean square for each group of unknowns.
    """

    def __init__(
        self,
        equations: Equations,
        precondition: Callable[[np.ndarray], np.ndarray],
        b: np.ndarray,
        x: np.ndarray,
    ) -> None:
        self.equations, self._fields = equations, equations.fields
        self._precondition, self.b = precondition, b
        self.whole_x, self.x = x, x.astype(float, copy=False)
        self.is_extended = x.dtype != self.x.dtype
        if self.is_extended:
            self.whole_residual = extended_residual(equations.K, equations.transposed, b, x)
        else:
            self.whole_residual = b - equations.mult(x)
        self.residual = equations.inside_range(self.whole_residual)
        self.residual_norm = equations.norm(self.residual)
        self.imbalance = 0.0  # the norm of what no x can meet
        if equations.dependences:
            self.imbalance = equations.norm(self.whole_residual - self.residual)
        self.floors = np.zeros(self._fields.counts.size)  # no group counts as smaller

    def take_over_from(self, earlier: "Assessment") -> None:
        """What rests only on the groups' sizes, if a step has left those as they were."""
        if np.all(np.abs(self.sizes - earlier.sizes) <= SAME_SIZE * earlier.sizes):
            known = vars(earlier).keys() & {"_terms", "_precision"}
            vars(self).update({name: vars(earlier)[name] for name in known})

    @cached_property
    def correction(self) -> np.ndarray:
        return self._precondition(self.residual) if self.residual_norm else 0 * self.x

    @cached_property
    def _measures(self) -> np.ndarray:
        return self._fields.rms(self.equations.without_level(self.x), self.residual)

    @property
    def sizes(self) -> np.ndarray:
        return self._measures[0]

    @property
    def residuals(self) -> np.ndarray:
        return self._measures[1]

    @cached_property
    def _rough_errors(self) -> np.ndarray:
        return self._fields.rms(self.correction)[0]

    @cached_property
    def errors(self) -> np.ndarray:
        """A block preconditioner leaves out what the primal residual does to the multipliers.
        That is much if their terms are small, so a step of Jacobi's method adds it."""
        fields = self._fields
        inverse = fields.row_scale / fields.diagonal
        step = self.residual * inverse * (fields.is_primal & ~fields.fixed)
        induced = fields.rms(self.equations.mult(step) * inverse)[0]
        return np.maximum(self._rough_errors, induced * fields.is_dual)

    def _row_terms(self, sizes: np.ndarray, probes: int) -> np.ndarray:
        """The size of each equation's terms, if each group of free unknowns has that size."""
        magnitudes = np.where(self._fields.fixed, self.x, sizes[self._fields.groups])
        return self.equations.terms(magnitudes, probes) + np.abs(self.b)

    def _field_sizes(self, sizes: np.ndarray) -> np.ndarray:
        """Values that are held at zero are measured against those of the first field."""
        whole = self._fields.by_field(sizes)
        return np.where(self._fields.is_fixed, np.maximum(whole, whole[0]), whole)

    def _with_fixed_rows(self, terms: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        fields = self._fields
        own = self._field_sizes(sizes)[-1] * fields.diagonal / fields.row_scale
        return np.where(fields.fixed, np.maximum(terms, own), terms)

    @cached_property
    def _terms(self) -> np.ndarray:
        return self._row_terms(self.sizes, PROBES)

    def _row_sizes(self, least: np.ndarray) -> np.ndarray:
        if np.all(least <= self.sizes):
            return self._with_fixed_rows(self._terms, self.sizes)
        sizes = np.maximum(self.sizes, least)
        return self._with_fixed_rows(self._row_terms(sizes, PROBES), sizes)

    @cached_property
    def row_sizes(self) -> np.ndarray:
        """For each equation, the residual that a relative error of 1 in every field would leave.

        It allows for a field that x has so far left out.
        """
        return self._row_sizes(np.maximum(self.errors, self.floors))

    @cached_property
    def natural_sizes(self) -> np.ndarray:
        fields = self._fields
        return fields.rms(self._terms * fields.row_scale / fields.diagonal)[0]

    @cached_property
    def _precision(self) -> np.ndarray:
        """Of each group's products, relative to their terms."""
        if self.is_extended:
            return np.full(self.sizes.size, 2 * float(np.finfo(np.longdouble).eps))
        noise, terms = self._fields.rms(self.equations.rounding(self.x), self._terms)
        most = MOST_ROUNDINGS * EPS if is_readable(self.equations.K.mat) else 1.0
        return np.minimum(np.hypot(noise / np.where(terms > 0, terms, np.inf), EPS), most)

    @cached_property
    def rounding(self) -> np.ndarray:
        """For each equation, the residual that the product with x leaves however good x is."""
        return self._precision[self._fields.groups] * self._terms

    def rounding_ahead(self) -> np.ndarray:
        """The same, once x has grown by its estimated error."""
        if np.all(self.errors <= self.sizes):
            return self.rounding
        return EPS * self._row_terms(np.maximum(self.sizes, self.errors), PROBES) + self.rounding

    @cached_property
    def roundings(self) -> np.ndarray:
        return ROUNDING_SPREAD * self._fields.rms(self.rounding)[0]

    @cached_property
    def _forgiven(self) -> np.ndarray:
        equations = self.equations
        sample = equations.inside_range(self.rounding * equations.probe(PROBES))
        caused = self._fields.rms(self._precondition(sample))[0]
        negligible = NEGLIGIBLE * max(self._precision.max(), EPS) * self.natural_sizes
        return np.minimum(ROUNDING_SPREAD**2 * caused, negligible)

    def forgive_rounding(self, tolerance: float) -> None:
        """Set the floors so that what rounding causes, if negligible, is within the tolerance."""
        self.floors = self._forgiven / tolerance
        vars(self).pop("row_sizes", None)

    def forgives_beyond(self, share: float) -> bool:
        """Whether a field is forgiven more than that share, though it holds more than rounding."""
        if not self.floors.any():
            return False
        shares = ratio(*map(self._fields.by_field, (self._forgiven, self.sizes)))
        return bool(np.any((share < shares) & (shares < 1)))

    def field_errors(self, errors: np.ndarray | None = None) -> np.ndarray:
        """Relative to each field's size."""
        errors = self._fields.by_field(self.errors if errors is None else errors)
        return ratio(errors, self._field_sizes(np.maximum(self.sizes, self.floors)))

    def _worst(self, errors: np.ndarray, floors: np.ndarray, backward: np.ndarray) -> float:
        """A residual's share of its terms shows an error even if the preconditioner hides it."""
        fields = self._fields
        is_large = fields.counts >= SMALL_GROUP * fields.field_counts[fields.field_of]
        counts = is_large & fields.is_free
        in_groups = ratio(errors * counts, np.maximum(self.sizes, floors))
        backward = backward * np.where(is_large, 1.0, SMALL_GROUP**0.5)
        return float(np.concatenate([self.field_errors(errors), in_groups, backward]).max())

    def glance(self, aim: float) -> Glance:
        """For one application and one product, or two if that may bring it within the aim."""
        fields, terms = self._fields, self._row_terms(self.sizes, 1)
        natural = terms * fields.row_scale / fields.diagonal
        row_sizes, natural = fields.rms(self._with_fixed_rows(terms, self.sizes), natural)
        backward = ratio(self.residuals, row_sizes)
        induced = backward[~fields.is_dual].max(initial=0.0) * natural * fields.is_dual
        floors = GROUP_FLOOR * natural
        worst = self._worst(np.maximum(self._rough_errors, induced), floors, backward)
        if self._worst(self._rough_errors, floors, backward) <= aim < worst:
            worst = self._worst(self.errors, floors, backward)
        return Glance(worst, self.field_errors(self._rough_errors), row_sizes)

    def error(self) -> float:
        """The greatest relative error."""
        floors = np.maximum(self.floors, GROUP_FLOOR * self.natural_sizes)
        backward = ratio(self.beyond_rounding(), self._fields.rms(self.row_sizes)[0])
        return self._worst(self.errors, floors, backward)

    def beyond_rounding(self, spread: float = 1.0) -> np.ndarray:
        """The groups' residuals, with a zero for each that is as small as rounding allows."""
        return np.where(self.residuals <= spread * self.roundings, 0.0, self.residuals)

    def norm_beyond_rounding(self, spread: float) -> float:
        return float(np.sqrt(self._fields.counts @ self.beyond_rounding(spread) ** 2))

    def is_all_rounding(self) -> bool:
        """Whether no residual is left to reduce, with ample room for chance."""
        floor = self._precision * self._fields.rms(self._row_sizes(self.floors))[0]
        return bool(np.all(self.beyond_rounding(ROUNDING_SPREAD) <= ROUNDING_SPREAD**2 * floor))
