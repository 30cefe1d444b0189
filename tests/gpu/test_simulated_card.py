"""The simulated card refuses what CUDA refuses, and counts what it is asked. The other tests here rest on that."""

import numpy as np
import pytest
import simulated
import torch
from simulated import GPU


@pytest.mark.parametrize(
    ("slip", "message"),
    [
        (lambda x: x * torch.ones(3), "same device"),
        (lambda x: torch.cat([x, torch.ones(3)]), "same device"),
        (lambda x: torch.ones(()).add_(x.sum()), "same device"),
        (lambda x: torch.ones(3)[x.long()], "same device"),
        (lambda x: x.index_select(0, torch.tensor([0])), "same device"),
        (lambda x: x.long() @ x.long(), "not implemented"),
        (lambda x: x.uniform_(generator=torch.Generator()), "generator"),
        (np.asarray, "to numpy"),
    ],
)
def test_it_refuses(slip, message):
    slip(torch.ones(3))
    with simulated.cuda(), pytest.raises((RuntimeError, TypeError), match=message):
        slip(torch.ones(3, device=GPU))


@pytest.mark.parametrize(
    ("work", "wanted"),
    [
        (lambda x: (2 * x[1:].view(1, -1)).sum(), {"launches": 2}),
        (lambda x: x * torch.tensor(2.0), {"launches": 1}),
        (lambda x: x.double().sum(), {"launches": 2, "float64": 2}),
        (lambda x: x.cumsum(0), {"launches": 1, "unordered sums": 1}),
        (lambda x: x[0].item(), {"launches": 1, "waits": 1}),
        (lambda x: x[x > 0], {"launches": 2, "waits": 1}),
        (lambda x: x.cpu(), {"downloads": 1, "waits": 1}),
        (lambda x: torch.ones(3).to(x), {"uploads": 1, "waits": 1}),
        (lambda x: torch.empty(3, pin_memory=True).to(GPU, non_blocking=True), {"uploads": 1, "pinned uploads": 1}),
    ],
)
def test_it_counts(work, wanted):
    with simulated.cuda() as card:
        values = torch.ones(3, device=GPU)
        card.reset()
        work(values)
    assert {event: count for event in simulated.card.EVENTS if (count := card.total(event))} == wanted


def test_it_has_values_and_gradients():
    with simulated.cuda():
        values = torch.tensor([1.0, 2.0], device=GPU, requires_grad=True)
        (gradient,) = torch.autograd.grad(torch.fft.fft(values).conj().abs().square().sum(), values)
        assert gradient.device == GPU
        assert gradient.tolist() == [4, 8]
