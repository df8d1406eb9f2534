"""`AMPD`'s checkpoints of format 1, turned into format 2."""

from typing import Any

from torch_ampd._weighting.scales import SETTLED

# Format 1 never gave a task less weight than this.
_LEAST_WEIGHT = 1e-4


def from_format_1(state_dict: dict[str, Any], header: dict[str, Any]) -> None:
    """Rewrite a checkpoint and its header in place, keeping the run's weights and momentum."""
    old = header["state"]
    steps = header["steps"]
    tasks = old["tasks"]
    # In format 1 the preference was part of a weight. Dividing it out leaves the QP's correction.
    preference = old["preference"] or dict.fromkeys(tasks, 1.0)
    if not isinstance(preference, dict):
        preference = dict(zip(old["named"], preference, strict=False))
    total = sum(preference[name] for name in tasks)
    owners = {int(b): names[0] if len(names) == 1 else None for b, names in old["reach"].items()}
    losses = [
        [
            name,
            _history(task, task["weight"] * total / preference[name] if preference[name] else 1.0),
        ]
        for name, task in tasks.items()
    ]
    header["state"] = {
        "balancer": {
            "preference": old["preference"],
            "pull": old["pull"],
            "normalize": old["normalize"],
            "tasks": old["named"],
            "schedule": {
                "refresh_every": old["refresh_every"],
                "clock": steps,
                "last_refresh": max((task["last"] for task in tasks.values()), default=0),
                "requested": old["eager"] > 0,
            },
            "history": {"losses": losses, "owners": [list(pair) for pair in owners.items()]},
            "limits": [],
        },
        "typical_norm": 0.0,
        "scaled": None,
        "report": {},
    }
    for group in state_dict["param_groups"]:
        group["xi"] = {str(block): dual for block, dual in group["xi"].items()}
        group["maximize"] = False  # Format 1 kept such a key, and minimised all the same.

    # In format 1, a parameter that one task reaches saw that task's gradient without its weight.
    # Its second moment must now include the weight.
    keys = [key for group in state_dict["param_groups"] for key in group["params"]]
    for position, block in _blocks(len(keys), header["constraints"]).items():
        state = state_dict["state"].get(keys[position])
        task = tasks.get(owners.get(block))
        if state and task:
            state["second_moment"] = (
                state["second_moment"] * max(task["weight"], _LEAST_WEIGHT) ** 2
            )


def _history(task: dict[str, Any], correction: float) -> dict[str, Any]:
    """A task of format 1, as the record that `GradientHistory.loaded` and `older_tasks` read."""
    scale = {
        "value": task["scale"],
        "early": task["scale"],
        "peak": task["peak"],
        "count": max(task["count"], SETTLED),
        "recent": [task["scale"]],
    }
    return {
        "scale": scale,
        "correction": correction,
        "measured_at": task["last"],
        "age": task["last"] + 1,
    }


def _blocks(count: int, constraints: list[dict[str, Any]]) -> dict[int, int]:
    """By position, each parameter's block: the position of the first that rows tie it to."""
    first = {position: position for position in range(count)}
    for tied in ({*c["params"]} for c in constraints if c["kind"] != "Bounds"):
        joined = {first[position] for position in tied}
        first = {position: min(joined) if b in joined else b for position, b in first.items()}
    return first
