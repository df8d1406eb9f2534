"""What the user is told of a limit that is not doing its job."""

from typing import NamedTuple

from torch_ampd._constraints.limit import Limit

# The occasions on which a run is taken to be ending.
RUNNING_OUT = "the learning rate is running out"
CLOSING = "the run has ended"

MORE_TIME = (
    "Train for more steps or at a higher learning rate, switch the limit on sooner, or loosen it."
)
_STAND_IN = (
    "For a rate of decisions use positive_rate, and for any other count pass "
    "count + (smooth - smooth.detach()), with a smooth stand-in."
)
NO_GRADIENT = f"It has no gradient. {_STAND_IN}"


class Finding(NamedTuple):
    """The group that a message is about."""

    group: int
    subject: str  # How a sentence names the group's value.
    value: float
    error: float  # The value's standard error.
    side: float  # The side that is nearer to the value.


def subject(group: int, others: int, groups: int, *, pooled: bool) -> str:
    """How a message names the value of `group`, which is one of the limit's `groups`.

    `others` is the number of groups with the same trouble, this one included. `pooled` says that
    the one value is the mean violation of many groups.
    """
    if groups == 1:
        return "its groups' mean violation" if pooled else "its value"
    return f"the value of group {group}" + (f" (the worst of {others})" if others > 1 else "")


def missed(limit: Limit, occasion: str, finding: Finding, remedy: str) -> str:
    return (
        f"{limit} is missed, and {occasion}: {finding.subject} is {finding.value:.4g} ± "
        f"{finding.error:.2g}, beyond {finding.side:.4g}. {remedy}"
    )


def too_noisy(limit: Limit, finding: Finding) -> str:
    return (
        f"{limit} may be missed: the batches are too noisy to tell. Near the end of the run "
        f"{finding.subject} is {finding.value:.4g} ± {finding.error:.2g}, beside a side of "
        f"{finding.side:.4g}. Limit its difference from the frozen model on the same batch, use "
        "larger batches, or observe it on more data."
    )


def stalled(limit: Limit, finding: Finding) -> str:
    return (
        f"{limit} cannot be met, it seems: {finding.subject} has stalled at {finding.value:.4g}, "
        "though the limit has most of the weight and the tasks little. Loosen it, and check that "
        "it does not contradict another constraint."
    )


def blind(limit: Limit, finding: Finding) -> str:
    return (
        f"{limit} cannot be met: {finding.subject} is {finding.value:.4g}, and has no gradient. "
        f"{_STAND_IN}"
    )


def misspelt(limit: Limit, task: str) -> str:
    return (
        f"{limit} names no entry of the losses, and {task!r} is being minimised as a task. If they "
        "are meant to be the same, correct the name."
    )


def detached(limit: Limit) -> str:
    return (
        f"{limit} is not enforced: its value has no gradient. Check for .item(), .detach() and "
        f"torch.no_grad(). {_STAND_IN}"
    )


def absent(limit: Limit, steps: int) -> str:
    return (
        f"{limit} is not enforced: in {steps} steps the losses had no value for {limit.name!r}. "
        "Add it to them, or correct the name."
    )
