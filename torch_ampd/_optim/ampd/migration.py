"""`AMPD`'s checkpoints of format 1, turned into format 2."""

from typing import Any

from torch_ampd._weighting.scales import SETTLED

# Format 1 never weighted a task by less.
_LEAST_WEIGHT = 1e-4


def from_format_1(state_dict: dict[str, Any], header: dict[str, Any]) -> None:
    """Rewrite both in place, so that the run goes on with the same weights and momentum."""
    old, steps = header["state"], header["steps"]
    tasks = old["tasks"]
    # The preference was part of the weights, and is now a factor beside the QP's correction.
    wishes = old["preference"] or dict.fromkeys(tasks, 1.0)
    wishes = wishes if isinstance(wishes, dict) else dict(zip(old["named"], wishes, strict=False))
    total = sum(wishes[name] for name in tasks)
    owners = {int(b): names[0] if len(names) == 1 else None for b, names in old["reach"].items()}
    losses = [
        [name, _history(task, task["weight"] * total / wishes[name] if wishes[name] else 1.0)]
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

    # A parameter that one task reaches used to see that task's gradient without its weight.
    keys = [key for group in state_dict["param_groups"] for key in group["params"]]
    for position, block in _blocks(len(keys), header["constraints"]).items():
        own, task = state_dict["state"].get(keys[position]), tasks.get(owners.get(block))
        if own and task:
            own["second_moment"] = own["second_moment"] * max(task["weight"], _LEAST_WEIGHT) ** 2


def _history(task: dict[str, Any], correction: float) -> dict[str, Any]:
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
    """For each parameter, the position of the first that rows tie it to."""
    first = {position: position for position in range(count)}
    for tied in ({*c["params"]} for c in constraints if c["kind"] != "Bounds"):
        joined = {first[position] for position in tied}
        first = {position: min(joined) if b in joined else b for position, b in first.items()}
    return first
