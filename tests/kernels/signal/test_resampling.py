import numpy as np
import pytest
import torch

from torchsep.kernels.signal.resampling import resample


def tones(hertz, rate):
    return np.sin(2 * np.pi * np.outer(hertz, np.arange(rate // 5) / rate))


@pytest.mark.parametrize(("old", "new"), [(48_000, 16_000), (16_000, 44_100), (11_025, 8000), (8000, 8000)])
def test_tones_pass_through_resampling(old, new):
    found = resample(torch.tensor(tones([300, 2500], old)), old, new)
    np.testing.assert_allclose(found[:, 150:-150], tones([300, 2500], new)[:, 150:-150], atol=2e-3)


def test_nothing_aliases_and_the_end_does_not_wrap_to_the_start():
    assert resample(torch.tensor(tones([8200, 15_000], 44_100)), 44_100, 16_000)[:, 150:-150].abs().max() < 1e-3
    late = torch.tensor(tones([300], 48_000)) * (torch.arange(9600) > 9000)
    assert resample(late, 48_000, 16_000)[:, :1000].abs().max() < 1e-5
