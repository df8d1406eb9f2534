"""Follow one running method, in the progress bar and in TensorBoard."""

from __future__ import annotations

import time
from pathlib import Path
from typing import Any

from torch import Tensor
from tqdm import tqdm

from torch_ampd.suite._problems.definition import Problem
from torch_ampd.suite._reports.judge import residual_at

# Each logged iteration is this much later than the last, which draws a curve in about 200 points.
_LOG_SPACING = 1.05
_SECONDS_BETWEEN_REDRAWS = 0.5


class Monitor:
    """A trial's `report`. `seconds` is the time spent in it, which is not the method's."""

    def __init__(
        self, problem: Problem, starts: int, bar: tqdm | None, log_dir: Path | None
    ) -> None:
        self.seconds = 0.0
        self._problem, self._starts, self._bar = problem, starts, bar
        self._logged, self._latest, self._drawn = -1, 0, time.perf_counter()
        self._writer: Any = None
        if log_dir is not None:
            from torch.utils.tensorboard import SummaryWriter

            # purge_step hides the curves of an earlier run in the same directory.
            self._writer = SummaryWriter(str(log_dir), purge_step=0)

    def __call__(self, iteration: int, x: Tensor, multipliers: Tensor | None = None) -> None:
        began = time.perf_counter()
        if self._bar is not None and began - self._drawn > _SECONDS_BETWEEN_REDRAWS:
            self._bar.set_postfix_str(f"iteration {iteration:,}")
            self._drawn = began
        if iteration > self._logged * _LOG_SPACING:
            self._log(iteration, x, multipliers)
        self._latest = iteration
        self.seconds += time.perf_counter() - began

    def finish(self, iterations: int, x: Tensor, multipliers: Tensor | None) -> None:
        """End the curves at the points that the method returned."""
        self._log(max(iterations, self._latest), x, multipliers)

    def _log(self, iteration: int, x: Tensor, multipliers: Tensor | None) -> None:
        if self._writer is not None:
            residual = residual_at(self._problem, x, multipliers, self._starts)
            for tag, values in {"residual": residual.kkt, **residual._asdict()}.items():
                self._writer.add_scalar(f"kkt/{tag}", float(values.mean()), iteration)
        self._logged = iteration

    def close(self) -> None:
        """Flush the log."""
        if self._writer is not None:
            self._writer.close()
