"""Balanced losses and limits in Hugging Face's `Trainer`. It needs the extra `huggingface`."""

import contextlib
import inspect
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from torch_ampd._autograd.losses import read_losses
from torch_ampd._balancing.entries import plain_sum
from torch_ampd._balancing.validation_means import ValidationMeans
from torch_ampd._compat.traits import unwrapped
from torch_ampd._constraints.protocol import limits_of, read_constraints
from torch_ampd._optim import AMPD, Balancer
from torch_ampd._utils.checks import MOST_TASKS
from torch_ampd._utils.extras import require
from torch_ampd._utils.notices import warn

__all__ = ["BalancedTrainer"]

_Trainer: Any = require("transformers", "huggingface").Trainer
_accelerate = require("accelerate.utils", "huggingface")

_ARGUMENTS = set(inspect.signature(Balancer).parameters) - {"optimizer"}
# The diagnostics that go to the trainer's log, by the beginnings of their tags.
_LOGGED = ("loss/", "weights/", "factors/", "share/", "limits/", "multipliers/", "kkt/relative")
_MET = "limits_met"


class BalancedTrainer(_Trainer):
    """A `Trainer` that balances several losses, and holds limits on them.

    Override `compute_losses`. The trainer builds its optimizer as always, and a `Balancer` follows
    it. Each evaluation measures every task and limit, and during training observes them. To mix it
    with another trainer, put it first: `class Mine(BalancedTrainer, SFTTrainer)`.

    It takes the arguments of that trainer, and by keyword those of `Balancer`, such as
    `constraints` and `max_reweight`. On several processes the losses are measured over them all.
    """

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        options = {name: kwargs.pop(name) for name in _ARGUMENTS & kwargs.keys()}
        if "constraints" in options:
            options["constraints"] = read_constraints(options["constraints"])
        self._balancing = options
        self._balancer: Balancer | AMPD | None = None
        self._followed: Any = None  # The optimizer that the balancer was built for.
        self._validation: ValidationMeans | None = None  # While an evaluation is running.
        super().__init__(*args, **kwargs)
        # Each loss is a mean over one batch, so the trainer must divide it for accumulation.
        self.model_accepts_loss_kwargs = self.loss_is_scaled_for_ga = False
        if options and self._own_balancer() is not None:
            raise TypeError(
                f"BalancedTrainer got {sorted(options)} and an AMPD, which balances its losses "
                "itself. Give those arguments to AMPD."
            )

    @property
    def balancer(self) -> Balancer | AMPD:
        """The `Balancer`, or the `AMPD` given in `optimizers`. Reading it builds the optimizer."""
        if self._balancer is None or unwrapped(self.optimizer)[-1] is not self._followed:
            self.create_optimizer()
        assert self._balancer is not None
        return self._balancer

    def compute_losses(self, model: Any, inputs: Any) -> Mapping[str, Any]:
        """The losses and the limited values of a batch by name, each as a mean over it.

        Unless overridden, it returns the `loss_dict` of the model's output, or else its one loss.
        """
        loss, outputs = super().compute_loss(model, inputs, return_outputs=True)
        return (isinstance(outputs, Mapping) and outputs.get("loss_dict")) or {"loss": loss}

    def base_loss(self, model: Any, inputs: Any, **options: Any) -> Any:
        """What `compute_loss` gives in the trainer that this is mixed with, such as DPO's loss."""
        return super().compute_loss(model, inputs, **options)

    def compute_loss(
        self, model: Any, inputs: Any, return_outputs: bool = False, num_items_in_batch: Any = None
    ) -> Any:
        """The balanced loss in training, and the plain sum of the tasks' losses otherwise."""
        rows = _accelerate.find_batch_size(inputs) if self._validation is not None else 0
        with _outputs_of(model, wanted=return_outputs) as outputs:
            losses = self.compute_losses(model, inputs)
        if not isinstance(losses, Mapping):
            raise TypeError(
                f"compute_losses must return a dict of losses by name, got {type(losses).__name__}."
            )
        if self._validation is None and torch.is_grad_enabled():
            loss = self.balancer.combine(losses)
        else:
            named = read_losses(losses, limits := self._limits(), MOST_TASKS)
            loss = plain_sum(named, limits, next(model.parameters()))
            if self._validation is not None:
                self._validation.add(named, rows)
        return (loss, outputs[0] if outputs else {}) if return_outputs else loss

    def create_optimizer(self, *args: Any, **kwargs: Any) -> Any:
        """Build the trainer's optimizer, and a `Balancer` for it."""
        made = super().create_optimizer(*args, **kwargs)
        if (optimizer := unwrapped(self.optimizer)[-1]) is not self._followed:
            everyone = torch.distributed.group.WORLD if self.args.world_size > 1 else None
            params = self.model.parameters() if self.is_deepspeed_enabled else None
            options: dict[str, Any] = {
                "process_group": everyone,
                "params": params,
            } | self._balancing
            self._balancer = self._own_balancer() or Balancer(self.optimizer, **options)
            self._followed = optimizer
        return made

    def train(self, *args: Any, **kwargs: Any) -> Any:
        """Train, and print the report of the last step."""
        result = super().train(*args, **kwargs)
        best = self.state.best_model_checkpoint if self.args.load_best_model_at_end else None
        if self.is_world_process_zero():
            print(self.balancer.report())
            if best is not None and self.state.best_global_step != self.state.global_step:
                print(f"The model is now that of step {self.state.best_global_step}, the best.")
        self.balancer._conclude()
        if self.args.load_best_model_at_end and best is None and self._limits():
            warn("No evaluation met every limit, so the model is the last one, and not the best.")
        return result

    def log(self, logs: dict[str, float], *args: Any, **kwargs: Any) -> None:
        """Add the last step's losses, weights and limits to each log of the training loss."""
        if "loss" in logs and (record := self.balancer.diagnostics) is not None:
            logs |= {tag: x for tag, x in record.scalars().items() if tag.startswith(_LOGGED)}
        super().log(logs, *args, **kwargs)

    def evaluation_loop(self, dataloader: Any, description: str, *args: Any, **kwargs: Any) -> Any:
        """Add each task's and limit's mean to an evaluation's metrics."""
        if description != "Evaluation":  # A prediction's data may have no labels.
            return super().evaluation_loop(dataloader, description, *args, **kwargs)
        self._validation = means = ValidationMeans(self._limits())
        try:
            output = super().evaluation_loop(dataloader, description, *args, **kwargs)
        finally:
            self._validation = None
        means = ValidationMeans.merged(_accelerate.gather_object([means]))
        if self.is_in_train:
            self.balancer.observe(means.known_to(self.balancer._core.tasks.names))
        prefix = kwargs.get("metric_key_prefix", "eval")
        found = means.scalars() | ({_MET: float(means.met())} if self._limits() else {})
        for name, value in found.items():
            output.metrics.setdefault(f"{prefix}_{name}", value)
        return output

    def prediction_step(
        self, model: Any, inputs: Any, prediction_loss_only: bool, *args: Any, **kwargs: Any
    ) -> Any:
        """`Trainer`'s own gives no loss unless it recognises the labels by their names."""
        if self._validation is None:
            return super().prediction_step(model, inputs, prediction_loss_only, *args, **kwargs)
        batches, loss, logits, labels = self._validation.batches, None, None, None
        if not prediction_loss_only:
            loss, logits, labels = super().prediction_step(model, inputs, False, *args, **kwargs)
        if self._validation.batches == batches:
            with torch.no_grad(), self.compute_loss_context_manager():
                loss = self.compute_loss(model, self._prepare_inputs(inputs))
        return loss, logits, labels

    def _determine_best_metric(self, metrics: dict[str, float], *args: Any, **kwargs: Any) -> bool:
        met = all(value for name, value in metrics.items() if name.endswith(f"_{_MET}"))
        return met and super()._determine_best_metric(metrics, *args, **kwargs)

    def _own_balancer(self) -> AMPD | None:
        optimizer = unwrapped(self.optimizer)[-1]
        return optimizer if isinstance(optimizer, AMPD) else None

    def _limits(self) -> dict[str, Any]:
        if (ampd := self._own_balancer()) is not None:
            return ampd._core.limits.given
        return {limit.name: limit for limit in limits_of(self._balancing.get("constraints", ()))}


@contextlib.contextmanager
def _outputs_of(model: torch.nn.Module, *, wanted: bool) -> Iterator[list[Mapping[str, Tensor]]]:
    """A list that collects what the model returns, for `compute_metrics`."""
    outputs: list[Any] = []
    with contextlib.ExitStack() as stack:
        if wanted:
            stack.enter_context(model.register_forward_hook(lambda *call: outputs.append(call[2])))
        yield outputs
    if outputs and not isinstance(first := outputs[0], Mapping):
        parts = first if isinstance(first, tuple) else (first,)
        outputs[0] = {f"output {i}": part for i, part in enumerate(parts)}
