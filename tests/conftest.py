import os
from pathlib import Path

import pytest


@pytest.fixture
def data():
    """The folder of real recordings."""
    folder = os.environ.get("TORCHSEP_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("TORCHSEP_DATA does not name a folder of recordings")
    return Path(folder)
