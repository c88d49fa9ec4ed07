"""Spare an application of the preconditioner where an earlier check leaves no doubt."""

from typing import NamedTuple

import numpy as np

from .assessment import Assessment, Glance, ratio
from .fields import Fields

SAFETY = 30  # by which another right-hand side may raise the error that goes with a residual
LIKE = 2.0  # the factor by which a diagonal entry may have changed


class Precedent(NamedTuple):
    """What a check found, for later ones with the same preconditioner and a like matrix."""

    fields: Fields
    transposed: bool
    sizes: np.ndarray  # of the groups, as are the residuals
    residuals: np.ndarray
    glance: Glance

    def suits(self, diagonal: np.ndarray, transposed: bool) -> bool:
        """Collective."""
        change = diagonal / self.fields.diagonal
        differs = change.max(initial=1.0) > LIKE or change.min(initial=1.0) < 1 / LIKE
        return transposed == self.transposed and not self.fields.comm.any(differs)

    def errors_within(self, aim: float, now: Assessment) -> np.ndarray | None:
        """The fields' errors, in proportion to the residual, if they are safely within the aim."""
        worst, errors, row_sizes = self.glance
        then, since = (ratio(r, row_sizes).max() for r in (self.residuals, now.residuals))
        shrinkage = ratio(self.sizes, now.sizes)[self.fields.is_free].max(initial=0.0)
        growth = ratio(since, then) * shrinkage
        return growth * errors if SAFETY * growth * worst <= aim else None
