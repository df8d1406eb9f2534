"""Follow one running method, in the progress bar and in TensorBoard."""

from __future__ import annotations

import time
from pathlib import Path
from typing import Any

from torch import Tensor
from tqdm import tqdm

from torch_ampd.suite._problems.definition import Problem
from torch_ampd.suite._reports.judge import residual_at

# Logged iterations grow by this factor, so that even a long curve has only about 200 points.
_LOG_SPACING = 1.05
# Redrawing the bar at every iteration would cost more than the iteration.
_SECONDS_BETWEEN_REDRAWS = 0.5


class Monitor:
    """The function that a method calls as `trial.report`, to show and log its progress.

    Attributes:
        seconds: The time spent in those calls, which the runner takes off the method's time.
    """

    def __init__(
        self, problem: Problem, starts: int, bar: tqdm | None, log_dir: Path | None
    ) -> None:
        self.seconds = 0.0
        self._problem = problem
        self._starts = starts
        self._bar = bar
        self._logged_iteration = -1
        self._latest_iteration = 0
        self._drawn_at = time.perf_counter()
        self._writer: Any = None
        if log_dir is not None:
            from torch.utils.tensorboard import SummaryWriter

            # purge_step hides the curves of an earlier run in the same directory. The path is
            # absolute because a user's problem may change the working directory.
            self._writer = SummaryWriter(str(log_dir.absolute()), purge_step=0)

    def __call__(self, iteration: int, x: Tensor, multipliers: Tensor | None = None) -> None:
        began = time.perf_counter()
        if self._bar is not None and began - self._drawn_at > _SECONDS_BETWEEN_REDRAWS:
            self._bar.set_postfix_str(f"iteration {iteration:,}")
            self._drawn_at = began
        if iteration > self._logged_iteration * _LOG_SPACING:
            self._log(iteration, x, multipliers)
        self._latest_iteration = iteration
        self.seconds += time.perf_counter() - began

    def finish(self, iterations: int, x: Tensor, multipliers: Tensor | None) -> None:
        """End the curves at the points that the method returned."""
        self._log(max(iterations, self._latest_iteration), x, multipliers)

    def _log(self, iteration: int, x: Tensor, multipliers: Tensor | None) -> None:
        if self._writer is not None:
            residual = residual_at(self._problem, x, multipliers, self._starts)
            for tag, values in {"residual": residual.kkt, **residual._asdict()}.items():
                self._writer.add_scalar(f"kkt/{tag}", float(values.mean()), iteration)
        self._logged_iteration = iteration

    def close(self) -> None:
        """Flush the log."""
        if self._writer is not None:
            self._writer.close()
