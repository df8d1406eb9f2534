"""`AMPD` that only supplies the weights for another optimizer says so, and names `Balancer`."""

import pytest
import torch
from training import Net, batch, build, flat, train

from torch_ampd import AMPD

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("set_to_none", [True, False])
@pytest.mark.parametrize("other", ["sgd beside a rate of 0", "sgd alone", "lbfgs"])
def test_another_optimizer_on_the_same_parameters_is_noticed(other, set_to_none):
    model = Net()
    weigher = AMPD(model.parameters(), lr=0.0 if "0" in other else 0.01)
    optimizer = (torch.optim.LBFGS if other == "lbfgs" else torch.optim.SGD)(
        model.parameters(), 0.1
    )

    def closure():
        loss = weigher.combine(model(batch(weigher, 0)))
        optimizer.zero_grad(set_to_none)
        loss.backward()
        if "0" in other:
            weigher.step()
        return loss

    with pytest.warns(RuntimeWarning, match=r"use Balancer\(optimizer\)") as caught:
        for _ in range(1 if other == "lbfgs" else 12):
            optimizer.step(closure)
    assert len(caught) == 1


def test_a_pause_with_a_change_of_weights_in_it_is_no_other_optimizer():
    model, optimizer = build("lazy")
    weights = {name: 0.9 * x for name, x in model.state_dict().items()}
    before = train(model, optimizer, range(3))
    optimizer.param_groups[0]["lr"] = 0.0
    train(model, optimizer, range(8))
    model.load_state_dict(weights)
    train(model, optimizer, range(8))
    assert not torch.equal(flat(model), before)
