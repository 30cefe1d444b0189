"""Starting from another separator's stems."""

import logging

import numpy as np
import pytest
import soundfile
import torch
from helpers import QUICK, RATE, band, complex_normal, pan, produced, run, sdr, talk
from scipy.signal import resample_poly

import torchsep
from torchsep import ConfigError, InputError, functional
from torchsep.io.reading import read_audio
from torchsep.kernels.spatial import bleed

GAINS = pan(75, 15, 45)
SCENES = {
    "panned": lambda: band(GAINS, 4),
    "room": talk,
    "song": lambda: produced(0),
    "mono": lambda: band(np.ones((1, 3)), 4),
}


def leaky(images):
    return 0.7 * images + 0.1 * images.sum(0)


def masked(images, exponent=1):
    weights = functional.stft(images, 512).abs().mean(1) ** exponent
    spectra = functional.wiener_filter(functional.stft(images.sum(0), 512), weights)
    return functional.istft(spectra, images.shape[-1]).numpy()


def gain(images, rough, method="auto", rate=RATE, **given):
    result = torchsep.separate(images.sum(0), rate, method, estimates=rough, **given)
    np.testing.assert_allclose(result.images.sum(0), images.sum(0), atol=1e-5)
    return (sdr(images, result.images) - sdr(images, rough)).mean()


def test_unmixing_takes_the_step_of_its_equation():
    rng = np.random.default_rng(0)
    stems = np.einsum(
        "nm,mctf->nctf", np.eye(3) + 0.2, complex_normal(rng, 3, 2, 5, 4) * rng.exponential(size=(3, 1, 5, 4))
    )
    total = (abs(stems) ** 2).sum((0, 1))
    y = stems / np.sqrt(total + bleed.QUIET * total.mean())
    weights, matrix = 1 / ((abs(y) ** 2).sum(1, keepdims=True) + bleed.LEAKAGE_FLOOR), np.eye(3)
    for k in range(3):
        v = (weights * (y * y[k].conj()).real).sum((1, 2, 3)) / (weights * abs(y[k]) ** 2).sum((1, 2, 3))
        v[k] = v[k] - v.sum()
        y, matrix = y - v[:, None, None, None] * y[k], matrix - np.outer(v, matrix[k])
    np.testing.assert_allclose(bleed.unmixing(torch.from_numpy(stems), 1), matrix)
    np.testing.assert_allclose(matrix.sum(0), 1)


@pytest.mark.parametrize("scene", SCENES)
def test_leaky_stems_gain_and_good_ones_lose_nothing(scene):
    images = SCENES[scene]()
    assert gain(images, leaky(images)) > 3
    hiss = 0.03 * images.std() * np.random.default_rng(0).standard_normal(images.shape)
    for good in (images + hiss, 0.98 * images + 0.01 * images.sum(0), masked(images, 2)):
        assert gain(images, good) > -0.05
    assert sdr(images, torchsep.separate(images.sum(0), RATE, estimates=images).images).min() > 80


def test_refining_improves_real_stems(data):
    parts = np.stack([read_audio(path)[0][0, :96_000] for path in sorted(data.glob("stems/poly/*.flac"))[:4]])
    images = pan(0, 30, 60, 90).T[..., None] * (0.05 * parts / parts.std(-1, keepdims=True))[:, None]
    assert gain(images, leaky(images), rate=16_000) > 3
    assert gain(images, masked(images), rate=16_000) > 3
    for folder in sorted(data.glob("produced/*"))[:2]:
        images = np.stack([read_audio(folder / f"{name}.flac")[0] for name in ("voice", "music")])
        assert gain(images, leaky(images), rate=44_100) > 3
        assert gain(images, 0.9 * images + 0.1 * masked(images), rate=44_100) > -0.05


@pytest.mark.parametrize(
    ("scene", "method", "first"),
    [
        ("panned", "gsmm", "0.gsmm"),
        ("panned", "lgm-gsmm", "1.gsmm"),
        ("panned", "lgm", "0.lgm"),
        ("room", "full-rank", "1.full-rank"),
    ],
)
@pytest.mark.parametrize("blocks", ["null", "1.5"])
def test_a_stack_starts_from_the_stems_and_keeps_their_order(scene, method, first, blocks):
    images = SCENES[scene]()[::-1]
    rough = 0.5 * masked(images) + images.sum(0) / 6
    result = torchsep.separate(images.sum(0), RATE, method, estimates=rough, overrides=[f"block_seconds={blocks}"])
    assert list(result.models) == [first]
    assert (sdr(images, result.images) > sdr(images, rough)).all()


def test_above_the_modelled_band_the_stems_stay():
    images = band(GAINS, 2, 24_000)
    result = torchsep.separate(images.sum(0), 24_000, "panned", estimates=images, overrides=[*QUICK, "band_hz=4000"])
    top = [np.fft.rfft(stems)[..., 9000:] for stems in (images, result.images.numpy())]
    assert np.linalg.norm(top[0] - top[1]) < 0.05 * np.linalg.norm(top[0])


def test_a_batch_equals_its_items_and_one_stem_gets_a_rest():
    items = np.stack([band(GAINS), 1e-4 * band(pan(5, 85, 40), seed=1)])
    rough = np.stack([leaky(items[0]), masked(items[1])])
    together = torchsep.separate(items.sum(1), RATE, estimates=rough, overrides=["dtype=float64"]).images
    for item, estimates, stems in zip(items, rough, together, strict=True):
        alone = torchsep.separate(item.sum(0), RATE, estimates=estimates, overrides=["dtype=float64"]).images
        torch.testing.assert_close(stems / item.std(), alone / item.std())
    mono = SCENES["mono"]()[:, 0]
    stems = torchsep.separate(mono.sum(0), RATE, estimates=mono[:1]).images[:, 0]
    np.testing.assert_allclose(stems, [mono[0], mono[1:].sum(0)], atol=1e-5)
    assert not torchsep.separate(0 * items[0, 0], RATE, estimates=0 * items[0]).images.any()


def test_mistakes_with_estimates_are_named(caplog):
    images = band(GAINS)
    with pytest.raises(InputError, match=r"give real stems shaped \(source, 2, 16000\)"):
        torchsep.separate(images.sum(0), RATE, estimates=images[..., 1:])
    with pytest.raises(ConfigError, match="estimates of 3 sources, not of 2"):
        torchsep.separate(images.sum(0), RATE, estimates=images, n_sources=2)
    with pytest.raises(ConfigError, match="would ignore the estimates"):
        torchsep.separate(images.sum(0), RATE, "rpca", estimates=images[:2])
    with pytest.raises(ConfigError, match="or give estimates"):
        torchsep.separate(images.sum(0), RATE, "refine")
    with caplog.at_level(logging.WARNING):
        torchsep.separate(images.sum(0), RATE, estimates=np.roll(images, 3000, -1))
    assert "the estimates explain only" in caplog.text


def test_the_command_takes_a_folder_as_other_separators_leave_it(tmp_path, capsys):
    images, folder = produced(0, seconds=12), tmp_path / "theirs" / "song"
    folder.mkdir(parents=True)
    for path in (tmp_path / "song.wav", folder / "mixture.wav"):
        soundfile.write(path, images.sum(0).T, RATE, "FLOAT")
    for name, stem in zip(("vocals", "no_vocals"), leaky(images), strict=True):
        soundfile.write(
            folder / f"{name}.wav", resample_poly(np.pad(stem, [(0, 0), (0, 300)]), 441, 160, -1).T, 22_050, "FLOAT"
        )
    words = (
        "separate",
        str(tmp_path / "song.wav"),
        "--estimates",
        str(folder.parent),
        "block_seconds=4",
        "--skip-finished",
        "-o",
    )
    assert run(*words, str(tmp_path / "ours")) == 0
    assert "by method refine" in capsys.readouterr().out
    stems = np.stack([read_audio(tmp_path / "ours" / "song" / f"{name}.wav")[0] for name in ("vocals", "no_vocals")])
    assert (sdr(images, stems) > sdr(images, leaky(images)) + 3).all()
    assert run(*words, str(folder.parent)) == 1
    assert "is an input and would be replaced" in capsys.readouterr().err
    soundfile.write(folder / "vocals.wav", images[0, :, :RATE].T, RATE)
    assert run(*words, str(tmp_path / "ours")) == 1
    assert "vocals.wav lasts 1.00 s and the input 12.00 s" in capsys.readouterr().err
