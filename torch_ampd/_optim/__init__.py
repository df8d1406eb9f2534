"""The optimizers and `Balancer`: they own a run's state, and meet the user's loop."""

from torch_ampd._optim.ampd.optimizer import AMPD
from torch_ampd._optim.balancer.balancer import Balancer
from torch_ampd._optim.closure.ampdqp import AMPDQP
from torch_ampd._optim.closure.full_batch import FullBatchAMPD

__all__ = ["AMPD", "AMPDQP", "Balancer", "FullBatchAMPD"]
