"""Measuring with no extra pass: one loss has a batch's ordinary backward pass to itself.

A task keeps its usual factor, so the lone passes of a refresh add up to one ordinary gradient.
The parameters get zeros instead where the loss is a limit's, or where a step on it could do harm.
"""

import weakref
from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor, nn

from torch_ampd._autograd import graph
from torch_ampd._balancing.core import Core
from torch_ampd._balancing.probing import Wanted
from torch_ampd._balancing.records import Model, Weights
from torch_ampd._compat import torch_private
from torch_ampd._measuring.side_passes import power_of_two
from torch_ampd._measuring.single_pass import ArrivingGradient
from torch_ampd._parameters.blocks import Directions
from torch_ampd._weighting.history import GradientHistory
from torch_ampd._weighting.task_table import CHANCE

# After a gradient that was not finite, the next try is smaller by the first of these. The second
# caps how often that is repeated.
_BACK_OFF, _MOST_BACK_OFFS = 16.0, 6

# The autograd nodes of the lone passes that have not yet run, oldest first, each with the tensors
# that it will read or spare.
_WAITING: "weakref.WeakKeyDictionary[Any, set[Tensor]]" = weakref.WeakKeyDictionary()


class LonePass:
    """The plan for one batch, whose ordinary `weights` it replaces.

    Attributes:
        weights: The factors with which the pass begins.
        applied: The factors on the tasks in what reaches `.grad`.
    """

    def __init__(self, core: Core, wanted: Wanted, weights: Weights, model: Model) -> None:
        self._core, self._wanted, self._model = core, wanted, model
        (name,) = *wanted.tasks, *wanted.limits
        (request,) = wanted.requests()
        roster = weights.roster
        task = core.tasks.history.gradients.get(name)
        # The measured gradient is that of the losses times these.
        mix = np.zeros(len(roster))
        if name in wanted.tasks:
            mix = roster.preference if core.tasks.fixed else roster.spread([name], np.ones(1), 0)
        self._factor = float(weights.factors @ mix / (mix @ mix or 1.0))
        self._spared: list[Tensor] = []  # These get zeros in place of the measured gradient.
        if task is None or not _may_step_alone(task) or self._factor <= 0:
            caution = _BACK_OFF ** min(core.accumulation.overflows, _MOST_BACK_OFFS)
            self._factor = power_of_two(1 / request.likely_norm / caution, request.entry)
            leaves = graph.leaves([] if request.entry.loss is None else [request.entry.loss])
            self._spared = [*model.params, *(p for p in leaves if isinstance(p, nn.Parameter))]
        self.applied = mix * (0 if self._spared else self._factor)
        self.weights = weights.silenced()._replace(factors=mix * self._factor)
        if name in self.weights.limits:
            self.weights.limits[name] += request.mix * self._factor

    def announce(self, node: Any) -> None:
        """Name the autograd node at which the pass will begin."""
        _WAITING[node] = {*self._model.params, *self._spared}

    def begin(self, node: Any, gradient: Tensor) -> None:
        """Call when a backward pass has brought that node this `gradient`."""
        averaging, meter = self._model.averaging, self._model.meter()
        (request,) = self._wanted.requests()
        ranks = averaging.ranks
        mean = averaging.replicas / ranks.count if ranks is not None else 1.0

        def record(directions: Directions) -> None:
            _WAITING.pop(node, None)
            if seed := gradient.item() * self._factor * mean:
                count = self._wanted.task_count
                answer = meter.measure(directions, request.value, request.private, count, seed)
                self._core.accumulation.keep_lone_probe(self._wanted.answered([answer], meter))

        ArrivingGradient(meter.layout, ranks, self._spared, record)


def _may_step_alone(task: GradientHistory) -> bool:
    """Whether a task's factor can be trusted, and a step on it alone would harm no other task."""
    return bool(task.scale.samples) and not task.jumped and task.conflict < CHANCE


def gives_way(node: Any, params: Sequence[Tensor]) -> bool:
    """Whether the running pass is another batch's lone pass, which this batch would disturb.

    That is so where the two scalars were added, unless their models have no tensor in common.
    """
    for other, touched in list(_WAITING.items()) if _WAITING else ():
        if other is node:
            break
        if not torch_private.will_run(other):
            continue
        if not touched.isdisjoint([*params, *graph.leaf_nodes([node])]):
            return True
    return False
