"""What a calibrated head promises, and how it got there."""

from dataclasses import dataclass, field
from typing import NamedTuple

import torch

from torchstable._core.binomial import misses_of_one_score
from torchstable._core.checks import check_chance, check_count
from torchstable._core.quantiles import conformal_rank

_POSITIONS = {
    None: "",
    "mean": "of an example's positions ",
    "each": "at each position ",
    "all": "for all positions at once ",
}


class Contender(NamedTuple):
    """One of the rules that "auto" compared.

    Attributes:
        rule: Its name.
        size: The mean size of its sets on the auxiliary points, or their mean interval score if
            that is the objective.
        error: The standard error of its gap to the favourite, which is the learned blend or else
            the best single model.
    """

    rule: str
    size: float
    error: float


class Subset(NamedTuple):
    """The models that one value of `max_models` would keep.

    Attributes:
        models: Their indices.
        size: About what mean size, or interval score, their sets have on the auxiliary points.
    """

    models: tuple[int, ...]
    size: float


@dataclass(frozen=True, repr=False)
class Summary:
    """A head's guarantee. It prints as a short report.

    Attributes:
        alpha: The promised miscoverage.
        conditional: "group" or "class" if the promise holds within each, else None.
        route: The proof of the promise: "stability", "recalibration", or "split conformal" for a
            rule that never switches.
        rule: The rule in use.
        candidate_alpha: The lowest and highest level at which a candidate is built, over groups.
            It is NaN after `at`, for recalibration or with a confidence.
        calibration_points: How many points set the thresholds.
        auxiliary_points: How many others chose the rule.
        comparison: For "auto", each rule's mean size on the auxiliary points, and the standard
            error of its gap to the favourite.
        models: The indices of the models that the rule reads.
        size_by_models: For "auto", the models that each `max_models` would keep, and their size.
        positions: "mean", "each" or "all" if examples have positions, else None.
        confidence: The chance that the promise holds for this very calibration, or None if it
            holds on average over calibrations.
        objective: For a regressor, what the sizes in the comparison are: "interval_score" or
            "width".
    """

    alpha: float
    conditional: str | None
    route: str
    rule: str
    candidate_alpha: tuple[float, float]
    calibration_points: int
    auxiliary_points: int
    comparison: tuple[Contender, ...]
    models: tuple[int, ...] = field(default=(), compare=False)
    size_by_models: tuple[Subset, ...] = field(default=(), compare=False)
    positions: str | None = None
    confidence: float | None = None
    objective: str | None = field(default=None, compare=False)

    def expected_coverage(self, points: int, confidence: float = 0.95) -> tuple[float, float]:
        """Return the range in which the coverage on so many test points should fall.

        It counts the scatter of both the calibration and the test. A conservative route, tied
        scores or a sure model can put the coverage above it. For groups or classes it is only a
        guide.

        Args:
            points: The number of test points.
            confidence: The chance that the coverage falls in the range.

        Returns:
            The lowest and the highest share of the points that is covered.

        Raises:
            ValueError: If `points` is not a positive whole number, or `confidence` is not strictly
                between 0 and 1.

        >>> head = ts.ConformalRegressor(0.1).calibrate(torch.zeros(999, 1), torch.randn(999))
        >>> [round(rate, 3) for rate in head.summary().expected_coverage(2000)]
        [0.876, 0.922]
        """
        tail = (1 - check_chance("confidence", confidence)) / 2
        points = min(check_count("points", points, 2**62), 2**20)  # More add little scatter.
        rank = conformal_rank(self.calibration_points, self.alpha)
        if self.confidence is not None:
            misses = misses_of_one_score(self.calibration_points, self.alpha, 1 - self.confidence)
            rank = self.calibration_points - misses
        if rank > self.calibration_points:
            return 1.0, 1.0
        # The number covered is beta-binomial. These are the logs of its terms, but for a constant.
        covered = torch.arange(points + 1, dtype=torch.float64, device="cpu")
        missed = points - covered
        logs = (covered + rank).lgamma() + (missed + self.calibration_points + 1 - rank).lgamma()
        below = (logs - (covered + 1).lgamma() - (missed + 1).lgamma()).softmax(0).cumsum(0)
        return int((below < tail).sum()) / points, int((below < 1 - tail).sum()) / points

    def __repr__(self) -> str:
        scope = f"within each {self.conditional}" if self.conditional else "on average"
        if self.confidence is not None:
            within = f"within each {self.conditional} separately, " if self.conditional else ""
            scope = f"{within}for this calibration, with {100 * self.confidence:.6g}% confidence"
        scope = _POSITIONS[self.positions] + scope
        levels = " to ".join(dict.fromkeys(f"{level:.4g}" for level in self.candidate_alpha))
        lines = [
            f"coverage: at least {100 * (1 - self.alpha):.6g}% {scope} (alpha={self.alpha})",
            f"route: {self.route}",
            f"rule: {self.rule}",
            f"models: {', '.join(map(str, self.models))}",
            *([] if "nan" in levels else [f"miscoverage of each candidate: {levels}"]),
            f"points: {self.calibration_points} calibration, {self.auxiliary_points} auxiliary",
        ]
        measure = "interval score" if self.objective == "interval_score" else "size"
        if self.comparison:
            lines.append(f"mean {measure} on the auxiliary points:")
        for rule, size, error in self.comparison:
            mark = "*" if rule == self.rule else " "
            lines.append(f"  {mark} {rule:<14} {size:.4g}" + (f" ± {error:.2g}" if error else ""))
        if self.size_by_models:
            sizes = ", ".join(f"{len(models)}: {size:.4g}" for models, size in self.size_by_models)
            lines.append(f"{measure} by number of models: {sizes}")
        return "\n".join(lines)
