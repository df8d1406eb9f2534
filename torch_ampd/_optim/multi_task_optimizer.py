"""What the three optimizers share: constraints, closures, diagnostics and checkpoints."""

import copy
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import Optimizer, ParamsT

from torch_ampd._autograd.running_statistics import unrecorded
from torch_ampd._compat import torch_private
from torch_ampd._compat.placeholder import Placeholder
from torch_ampd._constraints.protocol import Constraint, limits_of, read_constraints
from torch_ampd._method import adaptive
from torch_ampd._method.implicit import best_multipliers
from torch_ampd._method.kkt import kkt_residual
from torch_ampd._method.problem import Sample
from torch_ampd._monitoring.monitored import Monitored, StepLog
from torch_ampd._optim import checkpoint, integrity
from torch_ampd._optim.closure_oracle import ClosureOracle, ProblemChanged
from torch_ampd._optim.evaluation import Closure
from torch_ampd._parameters import shards
from torch_ampd._parameters.blocks import params_of, state_dtype
from torch_ampd._parameters.flat_parameters import FlatParameters
from torch_ampd._parameters.parameter_set import ParameterSet
from torch_ampd._parameters.ranks import Ranks

# These options of torch's optimizers are refused, since ignoring them would change the result.
_UNSUPPORTED = ("amsgrad", "capturable", "differentiable")


class MultiTaskOptimizer(Monitored, Optimizer):
    """The base of `AMPD`, `FullBatchAMPD` and `AMPDQP`."""

    _name: str
    _takes_shards = False

    def __init__(
        self,
        params: ParamsT,
        defaults: dict[str, Any],
        constraints: Iterable[Constraint],
        process_group: Any,
    ) -> None:
        if torch_private.inside_zero_redundancy():
            raise TypeError(
                f"{self._name} cannot run inside ZeroRedundancyOptimizer, which shows each rank "
                "only some of the parameters, while weighing the tasks needs them all. To shard "
                "the optimizer's state, use torch.distributed.fsdp.fully_shard."
            )
        self._parameter_set = ParameterSet(
            self._name,
            read_constraints(constraints),
            Ranks(process_group),
            takes_shards=self._takes_shards,
        )
        self._log = StepLog()
        super().__init__(params, defaults)
        self._parameter_set.check(self.param_groups)

    @property
    def _constraints(self) -> Sequence[Constraint]:
        return self._parameter_set.constraints

    @property
    def _ranks(self) -> Ranks:
        return self._parameter_set.ranks

    def kkt_residual(self, closure: Closure) -> float:
        """Measure how far the parameters are from a solution, by the paper's KKT residual.

        It is evaluated afresh at the current parameters, with any limits. `AMPDQP` uses its own
        multipliers, as published, and the others use those that best certify the point. Gradients,
        running statistics and random generators are left as they were. In a distributed run every
        rank must call it.

        Args:
            closure: A function of no arguments that returns the losses, and calls no `backward`.

        Returns:
            The residual, which is 0 at a feasible point where no direction improves every task. It
                is NaN if a loss or a gradient is not finite.
        """
        oracle = self._oracle(closure)
        layout = oracle.layout
        accelerator = next((p.device for p in layout.params if p.device.type != "cpu"), None)
        devices, kind = ([accelerator], accelerator.type) if accelerator else ([], "cuda")
        with torch.random.fork_rng(devices, device_type=kind), unrecorded():
            try:
                here = Sample(layout.read()[None], *oracle.evaluate())
            except ProblemChanged:
                raise ValueError(
                    "closure must return a loss that depends on the parameters, got none."
                ) from None
        if not here.finite:
            return math.nan
        if len(oracle.sides):
            return adaptive.certify(oracle.problem(), here).kkt.item()
        x, G = here.point[0], here.gradients[0]
        weights, xi = self._multipliers(layout, x, G)
        return kkt_residual(layout.region, x, G, xi, weights).kkt.item()

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group of parameters, which no constraint may touch.

        Args:
            param_group: A dict with the tensors under `"params"`, and any settings of their own.
        """
        super().add_param_group(param_group)
        try:
            # A tied weight may be listed twice, and must be stepped only once.
            params = param_group["params"]
            names = dict(zip(params, param_group.get("param_names", params), strict=True))
            param_group["params"] = list(names)
            if "param_names" in param_group:
                param_group["param_names"] = list(names.values())
            for p in params:
                _check_parameter(p)
            for key in _UNSUPPORTED:
                if param_group.get(key):
                    raise ValueError(f"{self._name} has no {key}=True. Remove it from the group.")
            self._start_group(param_group)
            self._parameter_set.follow_shards(params)
            # Distributed checkpoints restore only the keys that a live group has.
            self.param_groups[0].setdefault(checkpoint.KEY, None)
        except BaseException:
            self.param_groups.pop()
            raise

    def state_dict(self) -> dict[str, Any]:
        """The optimizer's whole state, for `torch.save`.

        Returns:
            A dict with torch's entries `state` and `param_groups`. It carries a format version, and
                loads with `weights_only=True`.
        """

        def complete(_: Optimizer, saved: dict[str, Any]) -> None:
            fresh = self._fresh_states()
            moved = [i for i, state in saved["state"].items() if state]
            for i, p in enumerate(self._params()):
                if state := fresh.get(p, saved["state"].get(i)):
                    saved["state"][i] = shards.spread_state(p, state)
                if p in fresh and not moved and not shards.is_sharded(p):
                    saved["state"][i] = {k: x.as_subclass(Placeholder) for k, x in fresh[p].items()}
            progress = {"steps": self._log.steps, "moved": moved, "entries": self._ranks.saved()}
            checkpoint.pack(saved, self._header() | progress | {"state": self._saved_state()})

        # This hook runs first, so that the user's hooks see the whole checkpoint.
        with self.register_state_dict_post_hook(complete, prepend=True):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Restore the state and the settings from a checkpoint.

        Args:
            state_dict: What `state_dict()` returned, from this release or an earlier one.

        Raises:
            ValueError: If the checkpoint is damaged, or was saved from another kind of optimizer,
                other shapes or other constraints. Nothing has then been changed.
        """
        self = getattr(self, "optimizer", self)  # An assignment to Lightning's proxy would be lost.
        opened: list[dict[str, Any]] = []

        def unpack(_: Optimizer, loaded: dict[str, Any]) -> dict[str, Any]:
            opened.extend(self._open(loaded))
            return opened[0]

        def restore(_: Optimizer) -> None:
            saved, header = opened
            indices = [i for group in saved["param_groups"] for i in group["params"]]
            # torch shares the checkpoint's tensors, or casts them to a half-precision parameter's
            # dtype. So they are copied again, in the state's own dtype.
            for i, p in zip(indices, self._params(), strict=True):
                for key, value in saved["state"].get(i, {}).items():
                    self.state[p][key] = _own_copy(key, shards.local_part(p, value), p)
            self._log.resume(header["steps"])
            self._ranks.load(header.get("entries", ()))
            self._load_state(copy.deepcopy(header["state"]))

        # The user's hooks run before `unpack` and after `restore`.
        with (
            self.register_load_state_dict_pre_hook(unpack),
            self.register_load_state_dict_post_hook(restore, prepend=True),
        ):
            super().load_state_dict(state_dict)

    def __getstate__(self) -> dict[str, Any]:
        shared = {"_parameter_set": copy.copy(self._parameter_set), "_log": copy.copy(self._log)}
        return super().__getstate__() | shared | {"_saved": self._saved_state()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({key: value for key, value in state.items() if key != "_saved"})
        if "_saved" in state:
            self._load_state(state["_saved"])

    def _open(self, state_dict: Any) -> tuple[checkpoint.StateDict, checkpoint.Header]:
        """What torch is to load, and the header, once all of a checkpoint has been checked."""
        params, expected = self._params(), self._header()
        with integrity.reading():
            saved, header = checkpoint.unpack(state_dict, expected, self._migrate)
            keys = [key for group in saved["param_groups"] for key in group["params"]]
            states = [saved["state"].get(key) for key in keys]
            integrity.require_states(states, header, params, self._expected_state())
            for group in saved["param_groups"]:
                self._check_saved_group(group)
            self._check_saved_state(copy.deepcopy(header["state"]))
            Ranks(None).load(header.get("entries", ()))
            # The states of parameters that never moved only fix a checkpoint's keys, and are
            # dropped. They may not fit later: Accelerate saves and loads a new optimizer, and then
            # swaps its parameters for sharded ones.
            moved = header.get("moved", range(len(keys)))
            saved["state"] = {keys[i]: states[i] for i in moved if states[i]}
        return saved, header

    def _start_group(self, group: dict[str, Any]) -> None:
        """Check a new group's settings, and give it ξ, γ and θ."""
        raise NotImplementedError

    def _saved_state(self) -> dict[str, Any]:
        """What is in neither `state` nor `param_groups`: tensors and what JSON can hold."""
        raise NotImplementedError

    def _load_state(self, saved: dict[str, Any]) -> None:
        """The inverse of `_saved_state`."""
        raise NotImplementedError

    def _expected_state(self) -> Callable[[Tensor, tuple[int, ...]], dict[str, integrity.Expected]]:
        """A function from a parameter and its shape to the tensors of its state."""
        raise NotImplementedError

    def _check_saved_group(self, group: dict[str, Any]) -> None:
        """Refuse a checkpoint's group, if no step could be taken with its settings."""
        raise NotImplementedError

    def _check_saved_state(self, saved: dict[str, Any]) -> None:
        """Raise whatever `_load_state` or the next step would for this, and change nothing."""

    def _migrate(self, state_dict: dict[str, Any], header: dict[str, Any]) -> None:
        """Turn a checkpoint of format 1 into today's, in place, without changing its tensors."""

    def _fresh_states(self) -> dict[Tensor, dict[str, Tensor]]:
        """What a checkpoint holds for parameters yet to move, so that its keys are fixed."""
        return {}

    def _fill_state(self) -> None:
        """Answer a step on zero gradients, with which distributed checkpoints ask for the keys."""
        self.state.update(self._fresh_states())

    def _oracle(self, closure: Closure | None) -> ClosureOracle:
        return ClosureOracle(closure, self._flat(), self._ranks, limits_of(self._constraints))

    def _multipliers(
        self, layout: FlatParameters, x: Tensor, G: Tensor
    ) -> tuple[Tensor | None, Tensor]:
        """The task weights, or `None` for the best, and the ξ at which to take the residual.

        x `(n,)` is the point, and G `(m, n)` holds the tasks' gradients there.
        """
        return best_multipliers(layout.region, x, G)

    def _params(self) -> list[Tensor]:
        return params_of(self.param_groups)

    def _header(self) -> dict[str, Any]:
        return checkpoint.describe(self._name, self.param_groups, self._constraints)

    def _flat(self) -> FlatParameters:
        """All parameters that can move, as one vector."""
        self._refuse_shards("kkt_residual", "Read optimizer.diagnostics.kkt.")
        return self._parameter_set.flat(self.param_groups)

    def _refuse_shards(self, method: str, remedy: str) -> None:
        if self._parameter_set.sharded(self.param_groups):
            raise TypeError(f"{self._name}.{method} cannot run under fully_shard. {remedy}")


def _own_copy(key: str, value: Any, param: Tensor) -> Any:
    """A copy of one entry of a parameter's state, on its device and in its state's dtype."""
    if not isinstance(value, Tensor):
        return copy.deepcopy(value)
    keeps_dtype = key == "step" or not value.is_floating_point()
    return value.to(value.dtype if keeps_dtype else state_dtype(param), copy=True).to(param.device)


def _check_parameter(param: Tensor) -> None:
    if param.dtype.is_complex or param.layout != torch.strided:
        raise TypeError(
            f"params must be real and dense, got dtype {param.dtype} and layout {param.layout}. "
            "Store a complex parameter as real pairs, with torch.view_as_complex in the model."
        )
