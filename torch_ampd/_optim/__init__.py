"""The optimizers: they own the state and talk to autograd."""

from torch_ampd._optim._ampd import AMPD
from torch_ampd._optim._ampdqp import AMPDQP
from torch_ampd._optim._base import MultiTaskOptimizer
from torch_ampd._optim._diagnostics import Diagnostics
from torch_ampd._optim._full_batch import FullBatchAMPD

__all__ = ["AMPD", "AMPDQP", "Diagnostics", "FullBatchAMPD", "MultiTaskOptimizer"]
