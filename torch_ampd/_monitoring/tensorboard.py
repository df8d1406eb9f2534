"""Logging an optimizer's diagnostics to TensorBoard."""

import dataclasses
import os
import sys
import textwrap
from typing import Any

from torch_ampd._constraints.protocol import limits_of
from torch_ampd._monitoring.charts import charts
from torch_ampd._monitoring.monitored import Monitored
from torch_ampd._utils.checks import integer

# How long a curve may lag behind the run, in seconds.
_FLUSH_SECONDS = 10


class TensorBoardLogger:
    """Logs the diagnostics of every `every`-th step. In a distributed run only rank 0 does.

    It writes the numbers of `Diagnostics.scalars`, and groups them in TensorBoard's "Custom
    Scalars" tab. The step axis is the optimizer's own count, so a resumed run continues its
    curves. It can be used in a `with` statement.

    Args:
        optimizer: A `Balancer`, an optimizer of this package, or Lightning's or Accelerate's
            wrapper of such an optimizer.
        log_dir_or_writer: A directory, or a `SummaryWriter` that stays the caller's to close.
            Any object with its method `add_scalar` will do.
        every: The number of steps between records.
    """

    def __init__(self, optimizer: Any, log_dir_or_writer: Any, every: int = 1) -> None:
        while hasattr(optimizer, "optimizer"):
            optimizer = optimizer.optimizer
        if not isinstance(optimizer, Monitored):
            raise TypeError(
                f"optimizer must be AMPD, FullBatchAMPD or AMPDQP, got {type(optimizer).__name__}. "
                "For any other, pass its Balancer."
            )
        self._owns_writer = isinstance(log_dir_or_writer, str | os.PathLike)
        if not self._owns_writer and not hasattr(log_dir_or_writer, "add_scalar"):
            raise TypeError(
                f"log_dir_or_writer must be a path or a SummaryWriter, got {log_dir_or_writer!r}."
            )
        self._optimizer, self._every = optimizer, integer("every", every)
        self._writer: Any = None
        if optimizer._parameter_set.ranks.first:
            self._writer = _open(log_dir_or_writer) if self._owns_writer else log_dir_or_writer
        if hasattr(self._writer, "add_custom_scalars"):
            names = [limit.name for limit in limits_of(optimizer._parameter_set.constraints)]
            self._writer.add_custom_scalars(charts(names, smoothed=optimizer._estimates_limits))
        self._listening = optimizer._log.listen(self._record)

    def close(self) -> None:
        """Write the report and what is buffered, stop, and warn of any limit that is missed."""
        self._stop()
        self._optimizer._conclude()

    def _stop(self) -> None:
        self._listening.remove()
        writer, self._writer = self._writer, None
        if hasattr(writer, "add_text") and (summary := self._optimizer._summary()):
            # Indenting makes a block of code, in which Markdown leaves the tasks' names alone.
            writer.add_text("report", textwrap.indent(summary, "    "), self._optimizer._log.steps)
        if (finish := getattr(writer, "close" if self._owns_writer else "flush", None)) is not None:
            finish()

    def __enter__(self) -> "TensorBoardLogger":
        return self

    def __exit__(self, kind: object, *_: object) -> None:
        self._stop()
        if kind is None:  # A run that broke off has a better reason to have missed its limits.
            self._optimizer._conclude()

    def _record(self, steps: int, observed: dict[str, float] | None) -> None:
        """An observation is written once, when it is made."""
        if self._writer is None:
            return
        if observed is not None:
            _write(self._writer, observed, steps)
        elif steps % self._every == 0:
            record = self._optimizer.diagnostics
            assert record is not None
            _write(self._writer, dataclasses.replace(record, observed={}).scalars(), steps)


def _write(writer: Any, scalars: dict[str, float], step: int) -> None:
    """Write the scalars as one event, which is faster, unless `add_scalar` has been overridden."""
    module = sys.modules.get("torch.utils.tensorboard")
    plain = module and getattr(writer.add_scalar, "__func__", 0) is module.SummaryWriter.add_scalar
    if not plain or getattr(writer, "file_writer", None) is None:
        for tag, value in scalars.items():
            writer.add_scalar(tag, value, step)
        return
    from tensorboard.compat.proto.event_pb2 import Event

    event = Event()
    add = event.summary.value.add
    for tag, value in scalars.items():
        add(tag=tag, simple_value=value)
    writer.file_writer.add_event(event, step)


def _open(log_dir: Any) -> Any:
    from torch.utils.tensorboard import SummaryWriter  # Slow to import.

    if os.path.isfile(log_dir):
        raise ValueError(f"log_dir_or_writer must be a directory, but {log_dir} is a file.")
    return SummaryWriter(os.fspath(log_dir), flush_secs=_FLUSH_SECONDS)
