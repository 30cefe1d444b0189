"""The network's grid, cues and filters, and its files."""

import dataclasses

import numpy as np
import pytest
import torch
from helpers import produced

import torchsep
from torchsep import InputError
from torchsep.models.network import masks
from torchsep.models.network.cues import CUES, Bands, find_cues
from torchsep.models.network.grid import Grid, paired
from torchsep.models.network.unet import Design, MaskNet
from torchsep.models.network.weights import MaskNetWeights, in_excerpts
from torchsep.models.spatial.mid_side import MidSide
from torchsep.models.trained import load_default
from torchsep.pretrained import model_file

RATE, GRID = 16_000, Grid(64, 16_000)
DESIGN = Design(GRID, ("level", "stereo"), 3, 1, 1, True)


def heard(waveform, rate=RATE):
    return Bands(MidSide.of(waveform, GRID.stft(rate)).spectrum, GRID)


def random_masks(frames):
    logits = torch.randn(4, 3, frames, GRID.bands, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    return masks.from_logits(dict(zip(DESIGN.terms, logits, strict=True)))


def test_the_shipped_networks_are_small():
    files = [*model_file("").parent.glob("*.safetensors")]
    networks = [load_default(path).part(MaskNetWeights) for path in files if path.stem.endswith("-net")]
    assert len(networks) >= 2
    assert all(sum(weight.numel() for weight in network.weights.values()) < 1e6 for network in networks)
    assert sum(path.stat().st_size for path in files) < 10e6


def test_bands_are_the_means_of_their_bins_and_the_highest_stands_for_all_above():
    values = torch.rand(3, 1400, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    widths = GRID.widths(values).long().tolist()
    bands = torch.stack([run.mean(-1) for run in values[:, : GRID.bins].split(widths, -1)], -1)
    torch.testing.assert_close(GRID.to_bands(values), bands)
    wide = GRID.to_bins(bands, 1400)
    torch.testing.assert_close(GRID.to_bands(wide), bands)
    assert (wide[:, GRID.bins :] == bands[:, -1:]).all()


def test_cues_ignore_level_and_polarity_and_are_finite_in_silence():
    mixture = torch.tensor(produced(0, 3, RATE)).sum(0)
    found = find_cues(heard(torch.stack([mixture, -100 * mixture, 0 * mixture])), list(CUES))
    assert found.shape[1] == sum(cue.planes for cue in CUES.values())
    assert found.isfinite().all()
    torch.testing.assert_close(found[1], found[0], atol=1e-6, rtol=0)


@pytest.mark.parametrize(
    ("name", "plane", "sign"), [("stereo", 0, -1), *[(x, n, 1) for x in ("repetition", "steadiness") for n in (0, 1)]]
)
def test_each_cue_for_songs_leans_towards_the_voice(name, plane, sign):
    voice, music = torch.tensor(produced(0, 8, RATE))
    turned = MidSide.of(voice + music, GRID.stft(RATE))
    mixture = Bands(turned.spectrum, GRID)
    sung = paired(masks.moments(mixture, turned.analyse(voice[None]), ())[0, 0]).mean(-2) / mixture.energy
    cue, loud = sign * find_cues(mixture, [name])[plane], mixture.energy > mixture.energy.mean() / 10
    assert cue[loud & (sung > 0.8)].mean() > cue[loud & (sung < 0.2)].mean() + 0.1


def test_a_filter_is_its_matrix_times_the_mid_and_side():
    spectrum = heard(torch.tensor(produced(0, 1, RATE)).sum(0)).spectrum
    found = random_masks(spectrum.shape[-2])
    a, b, c, d = (GRID.to_bins(found[term][1], spectrum.shape[-1]).numpy() for term in DESIGN.terms)
    expected = np.einsum("ijtf,jtf->itf", np.array([[a + 1j * d, c], [c, b + 1j * d]]), spectrum.numpy())
    np.testing.assert_allclose(masks.filtered(spectrum, found, 1, GRID), expected, atol=1e-10)


@pytest.mark.parametrize("channels", [1, 2, 5])
def test_the_stems_filters_add_up_to_the_identity(channels):
    spectrum = torch.randn(channels, 7, 513, dtype=torch.complex128, generator=torch.Generator().manual_seed(0))
    torch.testing.assert_close(sum(masks.filtered(spectrum, random_masks(7), n, GRID) for n in range(3)), spectrum)


@pytest.mark.parametrize("overlap", [0.02, 0.15, 0.9])
@pytest.mark.parametrize("samples", [11, 2001])
def test_excerpts_that_come_back_unchanged_give_back_the_input(samples, overlap):
    waveform = torch.randn(2, samples, generator=torch.Generator().manual_seed(0))
    torch.testing.assert_close(in_excerpts(lambda x: x.unsqueeze(-3), waveform, 100, overlap)[0], waveform)


def test_a_batch_gives_the_stems_of_its_items_at_any_level():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        network = MaskNetWeights(DESIGN, MaskNet(DESIGN).state_dict())
    first, second = torch.tensor(produced(0, 1, RATE))
    together = network.separate(torch.stack([first, 1e4 * second]), RATE, 0.15)
    torch.testing.assert_close(together[0], network.separate(first, RATE, 0.15))
    torch.testing.assert_close(together[1] / 1e4, network.separate(second, RATE, 0.15))


@pytest.mark.parametrize(
    ("change", "message"),
    [({"width": 10**6}, "no valid size"), ({"cues": ("smell",)}, "no valid bands or cues"), ({"depth": 1}, "lacks")],
)
def test_a_file_whose_design_does_not_fit_is_refused(change, message, tmp_path):
    model = load_default(model_file("speech-net"))
    (part,) = model.parts
    faulty = dataclasses.replace(part, design=dataclasses.replace(part.design, **change))
    dataclasses.replace(model, parts=(faulty,)).save(tmp_path / "faulty.safetensors")
    with pytest.raises(InputError, match=message):
        torchsep.load_model(tmp_path / "faulty.safetensors")
