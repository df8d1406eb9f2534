"""What a step on a limit's gradient does to its value, under the optimizer in use.

A learning rate does not tell that, since each optimizer's has a unit of its own. Nor does the
gradient's norm, which on a large model is mostly noise. So each probe of a limit is compared with
the one before, and the step that follows is measured on a sample of the parameters' entries.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torch_ampd._limits.series import RATE
from torch_ampd._measuring.measurement import Profile
from torch_ampd._measuring.sketch import cosines
from torch_ampd._parameters.entry_sample import EntrySample
from torch_ampd._parameters.layout import Layout

# At least this share of a gradient's square counts as signal. Sketches cannot resolve much less.
_LEAST_SIGNAL = 0.1
# A step that noise has turned this way and that is shorter, by about this factor, than one on a
# steady gradient.
_STEADY = 2.0


@dataclass
class _Findings:
    """Of one limit. The means are over its probes."""

    probes: int = 0
    latest: Profile | None = None
    signal: float = 1.0  # The mean cosine between the gradients of two batches,
    pairs: int = 0  # over this many pairs.
    stride: float = 0.0  # The mean length of a step on the gradient's blocks, at a rate of 1,
    steps: int = 0  # over this many steps.
    steady: float = 0.0  # The length of SGD's steady step, at a rate of 1.


class Gauge:
    """Looks at the parameters before two steps in a row, and not after the first.

    An optimizer that steps master copies has not written them back by then.
    """

    def __init__(self) -> None:
        self._findings: dict[str, _Findings] = {}
        # Of the step that is being measured: where it began, its rate, and the limits it probed.
        self._start: Tensor | None = None
        self._rate = 0.0
        self._probed: list[str] = []
        self._sample: EntrySample | None = None

    def stride(self, name: str) -> float:
        """The fall in a limit's value, for each unit of its gradient's norm and of the rate."""
        found = self._findings.get(name) or _Findings()
        return max(_STEADY * found.stride, found.steady) * max(found.signal, _LEAST_SIGNAL)

    def seed(self, name: str) -> int:
        """For the signs that mix a limit's groups. Two probes in a row share one."""
        return (self._findings.get(name) or _Findings()).probes // 2

    def read(self, layout: Layout, probed: bool) -> Tensor | None:
        """The sampled entries before a step, if this one or the last has `probed` a limit."""
        if not probed and self._start is None:
            return None
        if self._sample is None or self._sample.layout is not layout:
            self._sample = EntrySample(layout)
        return self._sample.read({p: p for p in layout.parameter_of}) * self._sample.weights

    def commit(
        self, points: Tensor | None, profiles: Mapping[str, Profile], rate: float, steady: float
    ) -> None:
        """Take in a step at this `rate`, which began at `points` and measured the `profiles`.

        SGD's step is short where the gradients cancel, and says little of what one of them could
        do. So its `steady` step on one of them alone, which is known, counts too. Else that is 0.
        """
        if points is not None and self._start is not None and points.shape == self._start.shape:
            lengths = self._lengths((points - self._start.to(points)) / self._rate)
            for name in self._probed:
                _add_step(self._findings[name], lengths)
        for name, profile in profiles.items():
            _add_probe(found := self._findings.setdefault(name, _Findings()), profile)
            found.steady = steady / rate if rate > 0 else found.steady
        self._start = points if profiles and rate > 0 else None
        self._rate, self._probed = rate, list(profiles)

    def saved(self) -> dict[str, Any]:
        findings = [
            [name, vars(own) | {"latest": own.latest and own.latest.saved()}]
            for name, own in self._findings.items()
        ]
        step = {"start": self._start, "rate": self._rate, "probed": self._probed}
        return {"findings": findings} | step

    def load(self, saved: dict[str, Any]) -> None:
        self._findings = {
            name: _Findings(**own | {"latest": own["latest"] and Profile.loaded(own["latest"])})
            for name, own in saved["findings"]
        }
        self._start, self._rate, self._probed = saved["start"], saved["rate"], saved["probed"]

    def _lengths(self, move: Tensor) -> dict[int, float]:
        """By index, the length of each block's part in a move of the sampled entries."""
        assert self._sample is not None
        members = [(block, p) for block in self._sample.layout.blocks for p in block.params]
        parts = move.cpu().split([self._sample.counts[p] for _, p in members])
        lengths: dict[int, float] = {}
        for (block, _), part in zip(members, parts, strict=True):
            lengths[block.index] = math.hypot(lengths.get(block.index, 0.0), *part.tolist())
        return lengths


def _add_probe(found: _Findings, profile: Profile) -> None:
    before, found.latest, found.probes = found.latest, profile, found.probes + 1
    if before and before.mix == profile.mix and before.sketch.any() and profile.sketch.any():
        found.pairs += 1
        cosine = cosines([before.sketch, profile.sketch])[0, 1].item()
        found.signal += (abs(cosine) - found.signal) * max(1 / found.pairs, RATE)


def _add_step(found: _Findings, lengths: Mapping[int, float]) -> None:
    assert found.latest is not None
    norms = found.latest.norms
    along = sum(norm * lengths.get(block, 0.0) for block, norm in norms.items())
    if 0 < along < math.inf:
        found.steps += 1
        found.stride += (along / math.hypot(*norms.values()) - found.stride) / found.steps
