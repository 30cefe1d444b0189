"""Without a GPU, fake CUDA tensors still catch a stray CPU tensor or a value read back to the host."""

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

from torchsep.audio.stft import Stft
from torchsep.fitting import Fitting
from torchsep.methods.layer import build_stack, expand, run_stack
from torchsep.methods.mixture import Mixture
from torchsep.plan import make_plan
from torchsep.separation import assemble
from torchsep.spatial.models import RankOne
from torchsep.spatial.panning import estimate_panning


@pytest.mark.parametrize(
    ("channels", "kinds"),
    [
        (2, "duet lgm mnmf nmf gmm gsmm fusion"),
        (2, "ild-ipd lgm full-rank gmm"),
        (3, "lgm kmeans ild-ipd full-rank lgm"),
    ],
)
def test_layers_stay_on_their_device(channels, kinds):
    entries = [
        expand({"layer": kind, "members": ["duet"], "consistency": 1} if kind == "fusion" else kind)
        for kind in kinds.split()
    ]
    layers = build_stack([entry | {key: 1 for key in entry if key.endswith("iterations")} for entry in entries])
    plan = make_plan("duet", [])
    with FakeTensorMode():
        waveform = torch.empty(2, channels, 600, device="cuda:0")
        mixture = Mixture(waveform, 1000, Stft(64, 32), 4)
        if not layers[0].blind:
            mixture = mixture.placed(RankOne(estimate_panning(waveform, 1000, 4)))
        result = assemble(run_stack(layers, mixture, Fitting()), waveform[..., :1, :1], plan, keep_order=False)
    assert result.images.device == torch.device("cuda:0")
