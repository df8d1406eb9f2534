"""The tasks' state in checkpoints of formats 2 and 3, turned into today's.

Those formats kept a record for each task, with its loss's noise as a multiple of its scale.
"""

from typing import Any

import numpy as np

from torch_ampd._utils.columns import Vector
from torch_ampd._weighting.loss_statistics import LossLog, LossStatistics
from torch_ampd._weighting.scales import OUTLIER
from torch_ampd._weighting.starvation import Starvation


def from_format_3(saved: dict[str, Any]) -> dict[str, Any]:
    """The entries that `TaskWeights.saved` would have in place of the old ones."""
    names, records = saved["tasks"], dict(saved["history"]["losses"])
    flattened = {name: record | record["scale"] for name, record in records.items()}
    rows: list[dict[str, Any]] = [flattened.get(name, {}) for name in names]

    def column(key: str, default: float = 0.0) -> Vector:
        return np.array([row.get(key, default) for row in rows], dtype=np.float64)

    noise = column("noise") * column("value")
    latest = column("latest")
    losses = LossStatistics(
        age=column("age"),
        presence=column("presence", 1.0),
        count=column("changes") + (latest != 0),
        latest=latest,
        # The first level was not saved. One far above the latest lets no task count as unmoved.
        first=latest + OUTLIER * noise,
        level=latest,
        noise=noise,
        peak_noise=np.maximum(column("noise_at_peak") * column("peak"), noise),
    )
    # The watch for a regulariser needs two windows in a row, so it loses little by starting again.
    starvation = Starvation.start()
    starvation.widen(len(names))
    starvation.warned = saved.get("starvation", {}).get("warned", False)
    return {
        "losses": LossLog(losses, []).saved(),
        "evidence": None,
        "starvation": starvation.saved(),
    }
