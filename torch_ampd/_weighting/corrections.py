"""The tasks' weights from their gradients' inner products: by the paper's QP, or the user's rule.

A *correction* is a weight as a multiple of an equal one.
"""

import reprlib
from collections.abc import Mapping

import torch
from torch import Tensor

from torch_ampd._measuring.measurement import Probes
from torch_ampd._measuring.sketch import cosines
from torch_ampd._utils.checks import MOST_OBJECTIVES, exact, real_tensor
from torch_ampd._utils.host import cpu_vector
from torch_ampd._weighting import qp
from torch_ampd._weighting.history import SHARED, History
from torch_ampd._weighting.roster import Roster
from torch_ampd._weighting.scales import DIP
from torch_ampd._weighting.task_settings import Settings, Weighting


def corrections(
    probes: Probes,
    scales: Mapping[str, float],
    history: History,
    roster: Roster,
    settings: Settings,
) -> dict[str, float]:
    """Those of the tasks that the `probes` found a gradient for, which have these `scales`."""
    if settings.weighting is not None:
        if not probes.refresh or len(scales) < 2:
            return {}
        return _by_rule(settings.weighting, probes, scales, history, roster, settings.normalize)
    # A task with next to no gradient on shared parameters would win the QP, and stall the rest.
    names = [
        name
        for name, scale in scales.items()
        if roster.preference[roster.place[name]]
        and history.shared_norm(probes.tasks[name]) > settings.normalize * DIP * scale
    ]
    if not 2 <= len(names) <= MOST_OBJECTIVES:
        return {}
    shared = {b: own for b, own in probes.metric.items() if history.owners.get(b, "") is SHARED}
    divisors = [scales[name] if settings.normalize else 1.0 for name in names]
    terms = qp.qp_terms([probes.tasks[name] for name in names], divisors, shared)
    weights = qp.qp_weights(*terms, settings.pull)
    return dict(zip(names, (len(names) * weights).tolist(), strict=True))


def _by_rule(
    rule: Weighting,
    probes: Probes,
    scales: Mapping[str, float],
    history: History,
    roster: Roster,
    normalize: bool,
) -> dict[str, float]:
    """The rule sees every task. One that this batch lacks is orthogonal to the others."""
    names = [name for name in roster.names if name in roster.trained or name in scales]
    norms = {name: history.shared_norm(probes.tasks[name]) for name in scales}
    if normalize:
        lengths = [norms[name] / scales[name] if norms.get(name) else 1.0 for name in names]
    else:
        usual = {name: task.scale.value for name, task in history.gradients.items()}
        lengths = [norms.get(name) or usual.get(name) or max(scales.values()) for name in names]
    nothing = torch.zeros_like(probes.tasks[next(iter(scales))].sketch)
    angles = cosines([probes.tasks[name].sketch if norms.get(name) else nothing for name in names])
    weights = _read_weights(rule(angles * cpu_vector(lengths).outer(cpu_vector(lengths))), names)
    if not weights.any():  # Some rules answer so where the gradients cancel.
        return {}
    found = zip(names, (weights / weights.abs().mean()).tolist(), strict=True)
    return {name: weight for name, weight in found if name in scales}


def _read_weights(given: object, names: list[str]) -> Tensor:
    weights = exact(real_tensor("The result of weighting", given)).cpu()
    if weights.shape != (len(names),) or not weights.isfinite().all():
        raise ValueError(
            f"weighting must return a finite weight for each of the {len(names)} tasks "
            f"{reprlib.repr(names)}, got {reprlib.repr(weights.tolist())}."
        )
    return weights
