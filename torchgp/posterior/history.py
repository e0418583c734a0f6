"""The record of training that a posterior carries."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class History:
    """How training went.

    Attributes:
        objective: "exact" for the marginal likelihood, "stochastic" for its estimate by conjugate gradients,
            "neighbours" or "groups" for minibatches of conditional likelihoods, or an approximation's name. Stages
            are joined by " then ".
        losses: The negative log likelihood at each step, less any log prior, in nats a row.
        stop_reason: Why it ended.
        seconds: The time that it took, without conditioning.
        failed_steps: Steps that reached invalid hyperparameters, and were taken back.
        rescaling: The factor by which signal and noise variance were multiplied at the end, from all the rows.
        tying: The learnt standard deviation of the prior that tied the log lengthscales together, each taken beside its
            column's spread; None if there was no such prior. The losses then include that prior's cost.
        starts: How many starting points were descended. The losses are those of the best.
    """

    objective: str
    losses: tuple[float, ...] = field(repr=False)
    stop_reason: str
    seconds: float
    failed_steps: int = 0
    rescaling: float = 1.0
    tying: float | None = None
    starts: int = 1
