"""The optimizers: they own the state and talk to autograd."""

from torch_ampd._optim.base import MultiTaskOptimizer
from torch_ampd._optim.closure.ampdqp import AMPDQP
from torch_ampd._optim.closure.full_batch import FullBatchAMPD
from torch_ampd._optim.diagnostics import Diagnostics
from torch_ampd._optim.minibatch.ampd import AMPD

__all__ = ["AMPD", "AMPDQP", "Diagnostics", "FullBatchAMPD", "MultiTaskOptimizer"]
