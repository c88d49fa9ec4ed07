"""Rules for when to give up a seed and factor afresh."""

from dataclasses import dataclass

TIME_FRACTION = 0.9  # of the last exact system's time, in the published rule


@dataclass
class Spent:
    """What one system cost, from its set-up to its last application."""

    seconds: float = 0.0
    work: float = 0.0  # modelled, in solves with the seed


def is_due(rule: str, history: list[Spent], max_updates: int) -> bool:
    """`history` has the systems since the last factorisation, the seed's own first."""
    updates = len(history) - 1
    if rule == "never" or (rule == "auto" and not updates):
        return False
    if rule == "auto":
        # The mean cost of a system is least if we stop when the next would cost more than it.
        return history[-1].work >= sum(system.work for system in history) / len(history)
    too_slow = updates > 0 and history[-1].seconds > TIME_FRACTION * history[0].seconds
    return updates >= max_updates or (rule == "time" and too_slow)
