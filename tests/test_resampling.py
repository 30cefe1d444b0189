import numpy as np
import pytest
import torch

from torchsep.audio import resampling


@pytest.mark.parametrize(("old", "new"), [(48_000, 16_000), (16_000, 44_100), (11_025, 8000)])
def test_tones_pass_without_a_seam_between_blocks(old, new, monkeypatch):
    monkeypatch.setattr(resampling, "BLOCK_SAMPLES", 1500)
    before, after = (np.sin(2 * np.pi * np.outer([300, 2500], np.arange(rate // 5) / rate)) for rate in (old, new))
    found = resampling.resample(torch.tensor(before), old, new)
    np.testing.assert_allclose(found[:, 100:-100], after[:, 100:-100], atol=2e-3)
