import pytest
import torch

from fedecg.training import optimisers


@pytest.mark.parametrize("name", ["AdamW", "SGD"])
def test_steps_are_those_of_torch_s_own_class(name):
    generator = torch.Generator().manual_seed(0)
    ours = [torch.randn(shape, generator=generator) for shape in ((3, 4), (5,))]
    theirs = [parameter.clone() for parameter in ours]
    both = (
        getattr(optimisers, name)(ours, lr=0.1, weight_decay=0.05),
        getattr(torch.optim, name)(theirs, lr=0.1, weight_decay=0.05, fused=True),
    )
    for step, reached in enumerate([(0, 1), (0,), (), (0, 1)], 1):
        for place, (one, other) in enumerate(zip(ours, theirs, strict=True)):
            gradient = torch.randn(one.shape, generator=generator)
            one.grad = other.grad = gradient if place in reached else None
        for optimiser in both:
            optimiser.param_groups[0]["lr"] = 0.1 / step
            optimiser.step()
        assert all(map(torch.equal, ours, theirs))
