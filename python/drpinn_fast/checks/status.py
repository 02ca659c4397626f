"""The verdicts that a report can give."""

import enum


class Status(enum.StrEnum):
    """How a solve ended. `text` gives the likely cause, and what to try.

    Examples:
        >>> import drpinn_fast as dr
        >>> print(dr.Status.OUT_OF_STEPS.text)
        The windows did not reach the horizon. Try more steps or a shorter horizon.
    """

    CONVERGED = "converged"
    OUT_OF_STEPS = "out of steps"
    STUCK = "stuck"
    LARGE_RESIDUAL = "large residual"
    OUT_OF_REACH = "out of reach"
    CONDITION_MISSED = "condition missed"
    INACCURATE = "inaccurate"
    UNCHECKED = "unchecked"
    NOT_OPTIMAL = "not optimal"
    UNDETERMINED = "undetermined"

    @property
    def text(self) -> str:
        """The likely cause, and what to try."""
        return self.advice()

    def advice(self, *untried: str) -> str:
        """The text, with `untried` ahead of the remedies that always apply."""
        cause, *always = _TEXTS[self]
        if not always:
            return f"{cause}."
        *first, last = *untried, *always
        return f"{cause}. Try {', '.join(first)} or {last}."


_TEXTS = {
    Status.CONVERGED: ["The dense checks hold, and the estimated error is within its limit"],
    Status.OUT_OF_STEPS: [
        "The windows did not reach the horizon",
        "more steps",
        "a shorter horizon",
    ],
    Status.STUCK: [
        "The solution may blow up or end there, or the data may be singular",
        "a horizon that ends sooner",
        "a look at the right-hand side near that state",
    ],
    Status.LARGE_RESIDUAL: [
        "The network does not fit the inclusion yet",
        "more steps",
        "a wider network",
    ],
    Status.OUT_OF_REACH: [
        "There may be no solution, if the target is out of reach",
        "a nearer target",
        "another horizon",
        "more steps",
    ],
    Status.CONDITION_MISSED: [
        "The loss has traded it for a smaller residual",
        "a heavier Penalty",
        "an ansatz that meets it exactly",
    ],
    Status.INACCURATE: [
        "The residual is small, so the problem amplifies errors or training missed a fine feature",
        "a shorter horizon",
        "breaks= at any sudden change of the data",
    ],
    Status.NOT_OPTIMAL: [
        "The search stopped short of a local optimum, and the cost may have none",
        "more steps",
        "a guess",
        "bounds on what is free",
    ],
    Status.UNDETERMINED: [
        "Other values fit the observations just as well",
        "fixing one of them",
        "observations that excite their effects",
    ],
    Status.UNCHECKED: [
        "A small residual alone proves nothing, and the solution may be unstable or not unique",
        "a shorter horizon",
        "smoother data",
    ],
}
