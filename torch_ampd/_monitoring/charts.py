"""How the curves are grouped in TensorBoard's "Custom Scalars" tab."""

import re
from collections.abc import Collection

# By section and title, a chart's kind and the regular expressions that its tags begin with.
Charts = dict[str, dict[str, tuple[str, list[str]]]]


def charts(limits: Collection[str], *, smoothed: bool = False) -> Charts:
    """The charts, most telling first. They take in whatever tasks a run comes to have.

    If the limits' values are `smoothed`, each also gets a chart of that value with its sides.
    """
    of_no_limit = "".join(rf"(?!{re.escape(name)}(/\d+)?$)" for name in limits)
    by_limit = {}
    for name in limits:
        text = re.escape(name)
        each_batch, observed = rf"limits/{text}(/\d+)?$", rf"observed/{text}(/\d+)?$"
        if smoothed:
            with_sides = [f"smoothed/{text}$", f"sides/{text}/(lower|upper)$", observed]
            by_limit[f"{name}: smoothed value and sides"] = with_sides
        by_limit[f"{name}: value"] = [each_batch] if smoothed else [each_batch, observed]
        by_limit[f"{name}: multiplier"] = [rf"multipliers/{text}(/\d+)?$"]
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
        section: {title: ("Multiline", tags) for title, tags in by_title.items()}
        for section, by_title in sections.items()
        if by_title
    }
