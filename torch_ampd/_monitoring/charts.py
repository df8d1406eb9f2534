"""How the curves are grouped in TensorBoard's "Custom Scalars" tab."""

import re
from collections.abc import Iterable

# By section and title, a chart's kind and the regular expressions that its tags begin with.
Charts = dict[str, dict[str, tuple[str, list[str]]]]


def charts(limits: Iterable[str]) -> Charts:
    """The charts, most telling first. They take in whatever tasks a run comes to have."""
    by_limit = {
        f"{name}: {title}": [rf"{prefix}/{re.escape(name)}(/\d+)?$"]
        for name in limits
        for title, prefix in (("value", "(limits|observed)"), ("multiplier", "multipliers"))
    }
    sections = {
        "Progress": {
            "Relative KKT residual": ["kkt/relative$"],
            "Losses": ["loss/"],
            "Trunk (0 is dead)": ["trunk/"],
        },
        "Limits": by_limit,
        "Balance": {
            "Shares of the gradient": ["share/"],
            "Weights": ["weights/"],
            "Gradient norms": ["gradient_norm/"],
            "Factors on the losses": ["factors/"],
        },
        "Validation": {
            "Observed values": ["observed/"],
            "Held, or turned down (1 is yes)": ["held/", "turned_down/"],
        },
        "Conflict": {"Conflict by task": ["conflict/"], "Cosines by pair": ["cosine/"]},
        "KKT residual of one step": {
            "Residual and stationarity": ["kkt/residual$", "kkt/stationarity$"],
            "Feasibility": ["kkt/feasibility$"],
        },
        "Schedule": {"Alpha, gamma and theta": ["schedule/"]},
    }
    return {
        section: {title: ("Multiline", tags) for title, tags in own.items()}
        for section, own in sections.items()
        if own
    }
