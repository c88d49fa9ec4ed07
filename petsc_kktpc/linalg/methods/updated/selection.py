"""Choose the columns of Ã whose weights a correction brings up to date."""

import numpy as np

from ....runtime.parallel import Communicator


def ratios(weights: np.ndarray, seed_weights: np.ndarray) -> np.ndarray:
    """γ = w / w₀, taken as 1 where both are zero."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(weights == seed_weights, 1.0, np.abs(weights / seed_weights))


def greatest(
    comm: Communicator, scores: np.ndarray, eligible: np.ndarray, count: int
) -> np.ndarray:
    """Local indices of the `count` greatest eligible scores over all ranks.

    Ties go to the lower global index, so the choice does not depend on the number of ranks.
    """
    candidates = np.flatnonzero(eligible)
    candidates = candidates[np.argsort(-scores[candidates], kind="stable")[:count]]
    offers = comm.gather(scores[candidates])
    owner = np.repeat(np.arange(comm.size), [offer.size for offer in offers])
    winners = np.argsort(-np.concatenate(offers), kind="stable")[:count]
    return candidates[: np.count_nonzero(owner[winners] == comm.rank)]


def by_ratio(
    comm: Communicator, gamma: np.ndarray, rank: int, thresholds: tuple[float, float]
) -> np.ndarray:
    """Up to rank/2 of the largest ratios and of the smallest, past the thresholds.

    What one side leaves unused goes to the other.
    """
    small, large = gamma < thresholds[0], gamma > thresholds[1]
    available_small, available_large = (int(k) for k in comm.sum([small.sum(), large.sum()]))
    large_count = min(available_large, max((rank + 1) // 2, rank - available_small))
    chosen = greatest(comm, gamma, large, large_count)
    return np.sort(np.r_[chosen, greatest(comm, -gamma, small, rank - large_count)])
