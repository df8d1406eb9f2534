"""Balanced losses and limits in Hugging Face's `Trainer`. It needs the extra `huggingface`."""

import contextlib
import copy
import inspect
from collections.abc import Iterator, Mapping
from typing import Any

import torch

from torch_ampd._autograd.losses import read_losses
from torch_ampd._balancing.entries import plain_sum
from torch_ampd._balancing.validation_means import ValidationMeans
from torch_ampd._compat.traits import unwrapped
from torch_ampd._constraints.limit import Limit
from torch_ampd._constraints.protocol import limits_of, read_constraints
from torch_ampd._optim import AMPD, Balancer
from torch_ampd._utils.checks import MOST_TASKS
from torch_ampd._utils.extras import require
from torch_ampd._utils.notices import warn

__all__ = ["BalancedTrainer"]

# Accelerate comes first, so that its absence is reported by us and not from within transformers.
_gather_object = require("accelerate.utils", "huggingface").gather_object
_Trainer: Any = require("transformers", "huggingface").Trainer
# Accelerate's function of this name fails on a batch that begins with text or a flag.
_find_batch_size = require("transformers.trainer_pt_utils", "huggingface").find_batch_size

_BALANCER_ARGUMENTS = set(inspect.signature(Balancer).parameters) - {"optimizer"}
# The diagnostics that go to the trainer's log, by the beginnings of their tags. The trainer prints
# its log too, so the others would flood the terminal.
_LOGGED = ("loss/", "weights/", "factors/", "share/", "limits/", "multipliers/", "kkt/relative")
# The metric that is 1 if an evaluation meets every limit, and otherwise 0.
_LIMITS_MET = "limits_met"


class BalancedTrainer(_Trainer):
    """A `Trainer` that balances several losses, and meets limits on them.

    Override `compute_losses`. The trainer builds its optimizer as always, and a `Balancer` follows
    it. Each evaluation measures every task and limit, and during training observes them. To mix it
    with another trainer, put it first: `class Mine(BalancedTrainer, SFTTrainer)`.

    It takes the arguments of that trainer, and by keyword those of `Balancer`, such as
    `constraints` and `max_reweight`. On several processes the losses are measured over them all.
    """

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        options = {name: kwargs.pop(name) for name in _BALANCER_ARGUMENTS & kwargs.keys()}
        if "constraints" in options:
            options["constraints"] = read_constraints(options["constraints"])
        self._balancer_options = options
        self._balancer: Balancer | AMPD | None = None
        self._followed_optimizer: Any = None
        # These three are None except while a data set is being evaluated, while a dict of data sets
        # is, and while a caller of `compute_loss` waits for the outputs.
        self._validation: ValidationMeans | None = None
        self._means_by_data_set: list[ValidationMeans] | None = None
        self._base_outputs: list[Any] | None = None
        super().__init__(*args, **kwargs)
        # Each loss is a mean over one batch, so the trainer must divide it for accumulation.
        self.model_accepts_loss_kwargs = False
        self.loss_is_scaled_for_ga = False
        if options and self._ampd() is not None:
            raise TypeError(
                f"BalancedTrainer got {sorted(options)} and an AMPD, which balances its losses "
                "itself. Give those arguments to AMPD."
            )

    @property
    def balancer(self) -> Balancer | AMPD:
        """The `Balancer`, or the `AMPD` given in `optimizers`. Reading it builds the optimizer."""
        if self._balancer is None or self._bare_optimizer() is not self._followed_optimizer:
            self.create_optimizer()
        assert self._balancer is not None
        return self._balancer

    def compute_losses(self, model: Any, inputs: Any) -> Mapping[str, Any]:
        """The losses and the limited values of a batch by name, each as a mean over it.

        Unless overridden, it returns the `loss_dict` of the model's output, or else its one loss.
        Mixed with a trainer that has a loss of its own, it returns that loss.
        """
        if super().compute_loss.__func__ is not _Trainer.compute_loss:
            # Asking such a trainer for the outputs may cost another forward pass, or be refused.
            return {"loss": self.base_loss(model, inputs)}
        loss, outputs = self.base_loss(model, inputs, return_outputs=True)
        loss_dict = outputs.get("loss_dict") if isinstance(outputs, Mapping) else None
        return loss_dict or {"loss": loss}

    def base_loss(self, model: Any, inputs: Any, **options: Any) -> Any:
        """What `compute_loss` gives in the trainer that this is mixed with, such as DPO's loss.

        The `options` go to that method. `inputs` is left as it was.
        """
        inputs = copy.copy(inputs)  # Some trainers remove the labels, or the data set's name.
        if self._base_outputs is None:
            return super().compute_loss(model, inputs, **options)
        loss, outputs = super().compute_loss(model, inputs, **options | {"return_outputs": True})
        self._base_outputs.append(outputs)
        return (loss, outputs) if options.get("return_outputs") else loss

    def compute_loss(
        self, model: Any, inputs: Any, return_outputs: bool = False, num_items_in_batch: Any = None
    ) -> Any:
        """The balanced loss in training, and the plain sum of the tasks' losses otherwise.

        The outputs are those behind `base_loss` if `compute_losses` calls it, and otherwise those
        of the model's first forward pass.
        """
        if not return_outputs:
            return self._one_loss(model, inputs)
        self._base_outputs = []
        try:
            with _recording_outputs(model) as model_outputs:
                loss = self._one_loss(model, inputs)
            outputs = self._base_outputs or model_outputs
        finally:
            self._base_outputs = None
        return loss, outputs[0] if outputs else {}

    def create_optimizer(self, *args: Any, **kwargs: Any) -> Any:
        """Build the trainer's optimizer, and a `Balancer` for it."""
        optimizer = super().create_optimizer(*args, **kwargs)
        if self._bare_optimizer() is not self._followed_optimizer:
            defaults = {
                "process_group": torch.distributed.group.WORLD
                if self.args.world_size > 1
                else None,
                # DeepSpeed's optimizer steps copies, on which no loss depends.
                "params": self.model.parameters() if self.is_deepspeed_enabled else None,
            }
            options: dict[str, Any] = defaults | self._balancer_options
            self._balancer = self._ampd() or Balancer(self.optimizer, **options)
            self._followed_optimizer = self._bare_optimizer()
        return optimizer

    def train(self, *args: Any, **kwargs: Any) -> Any:
        """Train, print the report of the last step, and warn of any limit that is missed."""
        result = super().train(*args, **kwargs)
        wants_best = self.args.load_best_model_at_end
        loaded_best = wants_best and self.state.best_model_checkpoint is not None
        if self.is_world_process_zero():
            print(self.balancer.report())
            if loaded_best and self.state.best_global_step != self.state.global_step:
                print(f"The model is now that of step {self.state.best_global_step}, the best.")
        self.balancer._conclude()
        if wants_best and not loaded_best and self._limits():
            warn("No evaluation met every limit, so the model is the last one, and not the best.")
        return result

    def log(self, logs: dict[str, float], *args: Any, **kwargs: Any) -> None:
        """Add the last step's losses, weights and limits to each log of the training loss."""
        diagnostics = self.balancer.diagnostics if "loss" in logs else None
        if diagnostics is not None:
            scalars = diagnostics.scalars()
            logs |= {tag: value for tag, value in scalars.items() if tag.startswith(_LOGGED)}
        super().log(logs, *args, **kwargs)

    def evaluate(
        self,
        eval_dataset: Any = None,
        ignore_keys: list[str] | None = None,
        metric_key_prefix: str = "eval",
        **kwargs: Any,
    ) -> dict[str, float]:
        """Evaluate. A dict of data sets is observed and judged as one, by the means over all."""
        data = self.eval_dataset if eval_dataset is None else eval_dataset
        kwargs |= {"ignore_keys": ignore_keys, "metric_key_prefix": metric_key_prefix}
        # `Trainer` calls this method again for each data set of a dict.
        if not (isinstance(data, dict) and data) or self._means_by_data_set is not None:
            return super().evaluate(eval_dataset, **kwargs)
        self._means_by_data_set = []
        try:
            metrics = super().evaluate(eval_dataset, **kwargs)
            means = ValidationMeans.merged(self._means_by_data_set)
        finally:
            self._means_by_data_set = None
        overall = _prefixed(metric_key_prefix, self._observe_and_judge(means))
        self.log(dict(overall))
        return overall | metrics

    def evaluation_loop(self, dataloader: Any, description: str, *args: Any, **kwargs: Any) -> Any:
        """Add each task's and limit's mean over one data set to the metrics."""
        if description != "Evaluation":  # A prediction's data may have no labels.
            return super().evaluation_loop(dataloader, description, *args, **kwargs)
        self._validation = ValidationMeans(self._limits())
        try:
            output = super().evaluation_loop(dataloader, description, *args, **kwargs)
            means = ValidationMeans.merged(_gather_object([self._validation]))
        finally:
            self._validation = None
        if self._means_by_data_set is None:
            metrics = self._observe_and_judge(means)
        else:
            self._means_by_data_set.append(means)
            metrics = means.scalars()
        for name, value in _prefixed(kwargs.get("metric_key_prefix", "eval"), metrics).items():
            output.metrics.setdefault(name, value)
        return output

    def prediction_step(
        self, model: Any, inputs: Any, prediction_loss_only: bool, *args: Any, **kwargs: Any
    ) -> Any:
        """A batch's loss, logits and labels. In an evaluation, the losses are always measured."""
        if self._validation is None:
            return super().prediction_step(model, inputs, prediction_loss_only, *args, **kwargs)
        batches_before = self._validation.batches
        loss = logits = labels = None
        if not prediction_loss_only:
            loss, logits, labels = super().prediction_step(model, inputs, False, *args, **kwargs)
        # `Trainer` computes no loss unless it recognises the labels by their names.
        if self._validation.batches == batches_before:
            with torch.no_grad(), self.compute_loss_context_manager():
                loss = self.compute_loss(model, self._prepare_inputs(inputs))
        return loss, logits, labels

    def _determine_best_metric(self, metrics: dict[str, float], *args: Any, **kwargs: Any) -> bool:
        """Whether this evaluation is the best so far. One that misses a limit never is."""
        task = (self.args.metric_for_best_model or "").removeprefix("eval_")
        if self.args.greater_is_better and task in self.balancer._core.tasks.names:
            warn(
                f"metric_for_best_model is the loss of the task {task!r}, but greater_is_better is "
                "True, so the worst checkpoint counts as the best. Set greater_is_better=False."
            )
        met = all(value for name, value in metrics.items() if name.endswith(f"_{_LIMITS_MET}"))
        return met and super()._determine_best_metric(metrics, *args, **kwargs)

    def _one_loss(self, model: Any, inputs: Any) -> torch.Tensor:
        """Make one number of a batch's losses, and in an evaluation add them to its means."""
        # `compute_losses` may remove the labels, which TRL reads afterwards for `compute_metrics`.
        losses = self.compute_losses(model, copy.copy(inputs))
        if not isinstance(losses, Mapping):
            raise TypeError(
                f"compute_losses must return a dict of losses by name, got {type(losses).__name__}."
            )
        if self._validation is None and torch.is_grad_enabled():
            return self.balancer.combine(losses)
        limits = self._limits()
        named_losses = read_losses(losses, limits, MOST_TASKS)
        loss = plain_sum(named_losses, limits, next(model.parameters()))
        if self._validation is not None:
            rows = _find_batch_size(inputs) or 1  # Batches that hold no tensor count alike.
            self._validation.add(named_losses, rows)
        return loss

    def _observe_and_judge(self, means: ValidationMeans) -> dict[str, float]:
        """Observe an evaluation if it is part of training. Returns its metrics, with no prefix."""
        if self.is_in_train:
            self.balancer.observe(means.known_to(self.balancer._core.tasks.names))
        metrics = means.scalars()
        if self._limits():
            metrics[_LIMITS_MET] = float(means.met())
        return metrics

    def _bare_optimizer(self) -> Any:
        """The optimizer without Accelerate's wrapper, or None before there is one."""
        return unwrapped(self.optimizer)[-1]

    def _ampd(self) -> AMPD | None:
        """The optimizer if it is an `AMPD`, which needs no `Balancer`."""
        optimizer = self._bare_optimizer()
        return optimizer if isinstance(optimizer, AMPD) else None

    def _limits(self) -> dict[str, Limit]:
        """The limits by name. Unlike `balancer`, this builds no optimizer."""
        ampd = self._ampd()
        if ampd is not None:
            return ampd._core.limits.given
        constraints = self._balancer_options.get("constraints", ())
        return {limit.name: limit for limit in limits_of(constraints)}


def _prefixed(prefix: str, metrics: Mapping[str, float]) -> dict[str, float]:
    return {f"{prefix}_{name}": value for name, value in metrics.items()}


@contextlib.contextmanager
def _recording_outputs(model: torch.nn.Module) -> Iterator[list[Mapping[str, Any]]]:
    """A list that collects what the model's forward passes return, each as a dict."""
    outputs: list[Mapping[str, Any]] = []

    def record(_module: Any, _arguments: Any, output: Any) -> None:
        # `Trainer` would take the first item of a tuple for the loss, and drop it.
        if not isinstance(output, Mapping):
            parts = output if isinstance(output, tuple) else (output,)
            output = {f"output {i}": part for i, part in enumerate(parts)}
        outputs.append(output)

    with model.register_forward_hook(record):
        yield outputs
