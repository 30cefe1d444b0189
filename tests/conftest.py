import os
from pathlib import Path

import pytest
import torch


@pytest.fixture
def data():
    """The folder of real recordings."""
    folder = os.environ.get("TORCHSEP_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("TORCHSEP_DATA does not name a folder of recordings")
    return Path(folder)


@pytest.fixture
def two_threads(monkeypatch):
    monkeypatch.setattr("torchsep.runtime.workers.allowed_cores", lambda: 64)
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    assert torch.get_num_threads() == 2
    torch.set_num_threads(before)
