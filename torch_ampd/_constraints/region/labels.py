"""A warning for pandas inputs whose labels disagree, as all input is read by position."""

from collections.abc import Mapping
from typing import Any

from torch_ampd._utils.notices import warn_of_argument

Labels = list[Any] | None


def labels_of(value: Any, axis: int) -> Labels:
    """The labels along an axis of a pandas object, or None for anything else."""
    return list(value.axes[axis]) if hasattr(value, "iloc") else None


def warn_of_disorder(labelled: Mapping[str, Labels]) -> None:
    """Warn if two inputs put one label at different positions.

    `labelled` has the labels of each input by its name. All the inputs run over the same things.
    """
    present = [(name, labels) for name, labels in labelled.items() if labels is not None]
    for i, (name, labels) in enumerate(present):
        for other, reference in present[:i]:
            positions = {label: place for place, label in enumerate(reference)}
            # Integer labels may be left over from filtering a table, so they count only if both
            # inputs have the same ones.
            permuted = positions.keys() == set(labels)
            for place, (label, expected) in enumerate(zip(labels, reference, strict=False)):
                moved = label in positions and positions.get(expected) != positions[label]
                if moved and (permuted or not isinstance(label, int)):
                    warn_of_argument(
                        f"The labels of {other} and {name} are in different orders: {label!r} is "
                        f"at position {positions[label]} in {other} and {place} in {name}. "
                        "Entries are matched by position, not by label. Align them with "
                        ".reindex(), or pass .to_numpy() if the positions are right."
                    )
                    return
