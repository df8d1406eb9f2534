"""The tensors that a new optimizer puts into its checkpoint only so that it has all its keys."""

from typing import Any

import torch
from torch import Tensor


class Placeholder(Tensor):
    """A tensor that stays on its device, and is copied and pickled as a plain one.

    Accelerate's `prepare` moves all of an optimizer's checkpoint to the first device, which would
    then hold the state of a whole model that was split because it did not fit there.
    """

    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]

    def to(self, *args: Any, **kwargs: Any) -> Tensor:
        only_moves = len(args) == 1 and isinstance(args[0], torch.device) and not kwargs
        return self if only_moves else self.as_subclass(Tensor).to(*args, **kwargs)

    def __deepcopy__(self, memo: Any) -> Tensor:
        return self.clone()

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.as_subclass(Tensor).__reduce_ex__(protocol)
