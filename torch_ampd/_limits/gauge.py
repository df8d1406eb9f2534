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
# The measured steps followed noisy gradients. A step on a steady one is about this much longer.
_STEADY = 2.0


@dataclass
class _Findings:
    """What has been measured of one limit's gradient, and of the steps that followed its probes."""

    probes: int = 0
    latest: Profile | None = None
    signal: float = 1.0  # The mean cosine between two batches' gradients.
    pairs: int = 0  # The number of cosines in `signal`.
    stride: float = 0.0  # The mean length of a step on the gradient's blocks, at a rate of 1.
    steps: int = 0  # The number of steps in `stride`.
    steady: float = 0.0  # The length of SGD's steady step, at a rate of 1.


class Gauge:
    """Measures the optimizer's step after each probe of a limit.

    It reads the parameters before that step and before the next. Just after a step, an optimizer
    that steps master copies has not written them back yet.
    """

    def __init__(self) -> None:
        self._findings: dict[str, _Findings] = {}
        # The step that is being measured: where it began, its learning rate, and the limits it
        # probed.
        self._start: Tensor | None = None
        self._rate = 0.0
        self._probed: list[str] = []
        self._sample: EntrySample | None = None

    def stride(self, name: str) -> float:
        """How far a step on a limit's gradient moves its value, at a norm and a rate of 1."""
        findings = self._findings.get(name) or _Findings()
        return max(_STEADY * findings.stride, findings.steady) * max(findings.signal, _LEAST_SIGNAL)

    def seed(self, name: str) -> int:
        """The seed of the random signs that mix a limit's groups.

        Two probes in a row share one, so that their gradients can be compared.
        """
        return (self._findings.get(name) or _Findings()).probes // 2

    def read(self, layout: Layout, probed: bool) -> Tensor | None:
        """A sample of the parameters' entries before a step, or `None` if none is needed.

        One is needed if this step has `probed` a limit, or the previous one did.
        """
        if not probed and self._start is None:
            return None
        if self._sample is None or self._sample.layout is not layout:
            self._sample = EntrySample(layout)
        return self._sample.read({p: p for p in layout.parameter_of}) * self._sample.weights

    def commit(
        self, points: Tensor | None, profiles: Mapping[str, Profile], rate: float, steady: float
    ) -> None:
        """Take in a step that has been taken.

        Args:
            points: What `read` returned before the step.
            profiles: By name, the gradients of the limits that the step probed.
            rate: The step's learning rate.
            steady: Under SGD, the length of the steady step on a gradient as long as the tasks',
                and otherwise 0. SGD's real step is short where the gradients cancel, and then says
                little of what one of them could do.
        """
        if points is not None and self._start is not None and points.shape == self._start.shape:
            lengths = self._lengths((points - self._start.to(points)) / self._rate)
            for name in self._probed:
                _add_step(self._findings[name], lengths)
        for name, profile in profiles.items():
            findings = self._findings.setdefault(name, _Findings())
            _add_probe(findings, profile)
            findings.steady = steady / rate if rate > 0 else findings.steady
        self._start = points if profiles and rate > 0 else None
        self._rate = rate
        self._probed = list(profiles)

    def saved(self) -> dict[str, Any]:
        by_name = [
            [name, vars(findings) | {"latest": findings.latest and findings.latest.saved()}]
            for name, findings in self._findings.items()
        ]
        step = {"start": self._start, "rate": self._rate, "probed": self._probed}
        return {"findings": by_name} | step

    def load(self, saved: dict[str, Any]) -> None:
        self._findings = {
            name: _Findings(
                **fields | {"latest": fields["latest"] and Profile.loaded(fields["latest"])}
            )
            for name, fields in saved["findings"]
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


def _add_probe(findings: _Findings, profile: Profile) -> None:
    """Keep a probe, and compare it with the one before if both mixed the groups alike."""
    before = findings.latest
    findings.latest = profile
    findings.probes += 1
    if before and before.mix == profile.mix and before.sketch.any() and profile.sketch.any():
        findings.pairs += 1
        cosine = cosines([before.sketch, profile.sketch])[0, 1].item()
        findings.signal += (abs(cosine) - findings.signal) * max(1 / findings.pairs, RATE)


def _add_step(findings: _Findings, lengths: Mapping[int, float]) -> None:
    """Take in a step's `lengths` by block, each weighted by the gradient's norm on that block."""
    assert findings.latest is not None
    norms = findings.latest.norms
    along = sum(norm * lengths.get(block, 0.0) for block, norm in norms.items())
    if 0 < along < math.inf:
        findings.steps += 1
        findings.stride += (along / math.hypot(*norms.values()) - findings.stride) / findings.steps
