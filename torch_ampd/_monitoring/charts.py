"""How the curves are grouped in TensorBoard's "Custom Scalars" tab."""

import re
from collections.abc import Collection

# By section and title, a chart's kind and the regular expressions that its tags begin with.
Charts = dict[str, dict[str, tuple[str, list[str]]]]


def charts(limits: Collection[str]) -> Charts:
    """The charts, most telling first. They take in whatever tasks a run comes to have."""
    of_no_limit = "".join(rf"(?!{re.escape(name)}(/\d+)?$)" for name in limits)
    by_limit = {
        f"{name}: {title}": [rf"{prefix}/{re.escape(name)}(/\d+)?$"]
        for name in limits
        for title, prefix in (("value", "(limits|observed)"), ("multiplier", "multipliers"))
    }
    sections = {
        "Progress": {
            "Relative KKT residual": ["kkt/relative$"],
            "Losses": ["loss/", f"observed/{of_no_limit}"],
            "Trunk (0 is dead)": ["trunk/"],
        },
        "Limits": by_limit,
        "Balance": {
            "Shares of the gradient": ["share/"],
            "Weights": ["weights/", "held/", "turned_down/"],
            "Gradient norms": ["gradient_norm/"],
            "Factors on the losses": ["factors/"],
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
