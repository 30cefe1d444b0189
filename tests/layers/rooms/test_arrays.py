"""Rooms as they really are: close and unequal microphones, noise, reverberation, and channels that add nothing."""

import functools

import numpy as np
import pytest
import soundfile
import torch
from helpers import RATE, band, hum, pan, plan_of, run, sdr, talk, talkers
from media import mux

import torchsep
from torchsep.experiments.arrays import Room, line
from torchsep.experiments.piece import stereo_images
from torchsep.models.spatial import harmonics
from torchsep.pipeline import masking, survey


@functools.cache
def scene(count=2, channels=4, spacing=0.03, seconds=10, rt60=0.4, turn=0):
    room = Room.random(line(channels, spacing), rt60, 0, RATE)
    places = enumerate(zip(talkers(seconds, 0), np.linspace(-45, 30, count), strict=False))
    images = np.stack([room.image(voice, angle, 1.2, n, turn * (n == 1)) for n, (voice, angle) in places])
    return room, images / images.std((1, 2), keepdims=True)


def heard(images):
    return images.sum(0) + 0.01 * np.random.default_rng(0).standard_normal(images.shape[1:])


def stems_of(mixture, *overrides, method="auto", **given):
    result = torchsep.separate(mixture, RATE, method, overrides=overrides, **given)
    np.testing.assert_allclose(result.images.sum(0), mixture, atol=1e-5 * abs(mixture).max())
    assert len(result.names) == len(result.images) == len(result.pans) == len(result.variance)
    return result


def test_a_simulated_room_has_its_reverberation_time():
    decay = np.cumsum(scene()[0].response(0, 1.2)[0, ::-1] ** 2)[::-1]
    assert 10 * np.log10(decay[RATE // 10] / decay[RATE // 4]) == pytest.approx(60 * 0.15 / 0.4, abs=2)


@pytest.mark.parametrize(("sources", "channels"), [(2, 4), (3, 6)])
def test_more_microphones_help(sources, channels):
    images = scene(sources, channels)[1]
    pair, whole = (
        sdr(images[:, :1], stems_of(heard(images)[:count], n_sources=sources).images[:, :1]).mean()
        for count in (2, channels)
    )
    assert sdr(images, images.sum(0) / sources).mean() + 2 < pair < whole - 1


PULLED = pytest.mark.xfail(strict=True, reason="the stems are good, but one talker is reported at the fan's delay")


@pytest.mark.parametrize(
    ("channels", "kind"), [(2, "hum"), (4, "hum"), pytest.param(2, "fan", marks=PULLED), (4, "fan")]
)
def test_steady_noise_moves_no_talker_and_can_have_a_stem(kind, channels):
    room, images = scene(2, channels, 0.08)
    sound = hum((1, images.shape[-1])) if kind == "hum" else room.diffuse_noise(images.shape[-1])
    noise = room.image(sound[0], 70, 1.2, 9)
    noise *= 0.5 / noise.std()
    clean, result = (
        stems_of(heard(images), n_sources=2),
        stems_of(heard(images) + noise, "noise.stem=true", n_sources=2),
    )
    assert result.names == ["source_1", "source_2", "noise"]
    np.testing.assert_allclose(result.delays[:2], clean.delays, atol=0.1 * clean.delays.abs().max())
    truth = np.concatenate([images, noise[None]])
    assert (sdr(truth, result.images) > sdr(truth, truth.sum(0) / 3) + 3).all()


def test_the_reverberation_can_have_a_stem():
    room, (voice, *_) = scene(rt60=0.7)[0], talkers(10, 0)
    response, split = room.response(0, 2), round(0.04 * RATE)
    early, whole = (
        np.stack([np.convolve(voice, response)[: len(voice)] for response in x])
        for x in (response[:, :split], response)
    )
    result = stems_of(whole, method="wpe")
    assert result.names == ["direct", "reverb"]
    assert sdr(early, result.images[0]) > sdr(early, whole) + 3
    both = stems_of(heard(scene()[1]), "wpe.stem=true", "noise.stem=true", n_sources=2)
    assert both.names == ["source_1", "source_2", "noise", "reverb"]


def test_low_bins_go_to_the_source_whose_harmonics_they_are():
    rng, bins = np.random.default_rng(0), np.arange(400)[:, None, None]
    pitches = rng.uniform(12, 30, (2, 60))
    powers = np.exp(-(((bins + pitches / 2) % pitches - pitches / 2) ** 2)) + 1e-3
    masks, energy = torch.tensor(powers / powers.sum(1, keepdims=True)), torch.tensor(powers.sum(1, keepdims=True))
    scores = harmonics.low_band_scores(masks, torch.arange(2).expand(400, 2), energy, lambda hertz: round(hertz / 8))
    assert (scores.diagonal(dim1=-2, dim2=-1).sum(-1) > scores.sum((-2, -1)) / 2)[12:].all()


def test_a_talker_who_moves_is_followed(monkeypatch):
    monkeypatch.setattr(survey, "POSITION_SECONDS", 12)
    images = scene(2, 2, 0.2, 24, 0.2, turn=-30)[1]
    held, followed = (
        sdr(images, stems_of(heard(images), "block_seconds=6", f"full-rank.follow={follow}", n_sources=2).images)
        for follow in ("false", "true")
    )
    assert (followed > held).all()
    assert plan_of(heard(images), RATE, n_sources=2).method.name == "room"


@pytest.mark.filterwarnings("ignore:the override method.layers")
def test_overrides_of_the_earlier_stacks_still_apply():
    overrides = ["full-rank.iterations=3", "method.layers.0.restarts=2", "method.layers.1.windows=[1]"]
    opening, fusion = plan_of(heard(scene()[1]), RATE, "array", overrides, n_sources=2).method.layers
    assert (opening.restarts, fusion.windows, fusion.members[0].iterations) == (2, (1,), 3)


def test_microphones_a_centimetre_apart_are_no_panned_mix():
    assert plan_of(heard(scene(2, 2, 0.01)[1]), RATE, n_sources=2).method.name == "room"
    assert plan_of(band(pan(40, 45, 50)).sum(0), RATE, n_sources=3).method.name == "panned"


@pytest.mark.parametrize(
    ("stack", "said"),
    [
        (["lgm", {"layer": "fusion", "members": ["wpe"]}], "put it before the fusion"),
        (["lgm", "noise", {"layer": "per_source", "models": ["gmm", "nmf"]}], "no model for the noise"),
        (["wpe", "gsmm"], "gsmm refines an earlier estimate"),
    ],
)
def test_a_misplaced_layer_is_named(stack, said):
    with pytest.raises(torchsep.ConfigError, match=said):
        plan_of(band(pan(15, 75)).sum(0), RATE, stack, n_sources=2)


def test_the_demo_has_four_sources():
    assert plan_of(sum(stereo_images(22_050).values()), 22_050).sources.number == 4


@pytest.mark.parametrize("kind", ["hum", "fan"])
def test_steady_noise_is_not_counted(kind, data):
    room, paths = Room.random(line(4, 0.03), 0.4, 1), sorted((data / "train/speech").glob("*.flac"))
    voices = [soundfile.read(path, 160_000)[0] for path in (paths[0], paths[-1])]
    sound = np.repeat(hum((1, 80_000)), 2) if kind == "hum" else room.diffuse_noise(160_000)[0]
    images = np.stack(
        [room.image(x, angle, 1.2, n) for n, (x, angle) in enumerate(zip([*voices, sound], (-45, 10, 60), strict=True))]
    )
    images *= np.array([1, 1, 0.5])[:, None, None] / images.std((1, 2), keepdims=True)
    assert plan_of(heard(images), 16_000).sources.number == 2


def test_two_microphones_in_diffuse_noise_are_mostly_counted_right(data):
    paths, counts = sorted((data / "train/speech").glob("*.flac")), []
    for seed in range(5):
        room = Room.random(line(2, 0.06), 0.4, seed)
        voices = [np.resize(soundfile.read(paths[n])[0], 160_000) for n in (seed, -1 - seed)]
        images = [room.image(voice, (-45, 10)[n], 1.2, n) for n, voice in enumerate(voices)]
        mixture = sum(image / image.std() for image in images) + 0.5 * room.diffuse_noise(160_000)
        counts.append(plan_of(mixture, 16_000, "room").sources.number)
    assert counts.count(2) > len(counts) / 2, counts


def test_a_doubtful_count_is_called_so(caplog):
    assert plan_of(talk((-40, 30), seconds=8, rt60=0.3).sum(0), RATE).sources.number == 2
    assert "doubtful" not in caplog.text
    plan_of(talk((-40, 30), seconds=2).sum(0), RATE, "room")
    assert "is doubtful, and may be" in caplog.text


@pytest.mark.parametrize("method", ["auto", "lgm", "ild-ipd", "fastmnmf"])
def test_dead_and_copied_channels_count_once(method, caplog):
    images = band(pan(15, 45, 75)) if method == "lgm" else talk((-40, 30), seconds=2)
    spread = np.array([[0, 0], [1, 0], [0, 1], [-0.3, 0], [0.2, 0.3]])
    plain, wide = (stems_of(x, method=method, n_sources=len(images)) for x in (images.sum(0), spread @ images.sum(0)))
    assert "channel 1 is dead and channel 4 copies channel 2 and channel 5 is a mix of the others" in caplog.text
    assert sdr(spread @ plain.images.numpy(), wide.images).min() > 40
    assert wide.mixing.shape[:2] == (5, len(images))


def test_a_copy_with_a_codecs_noise_counts_once_and_a_close_microphone_does_not(caplog):
    mixture = band(pan(15, 45, 75)).sum(0)
    noisy = 0.3 * mixture + 1e-3 * mixture.std() * np.random.default_rng(0).standard_normal(mixture.shape)
    stems = stems_of(np.concatenate([mixture, noisy]), method="lgm", n_sources=3).images
    assert "so 2 channels count" in caplog.text
    assert stems.abs().max() < abs(mixture).max()
    assert plan_of(heard(scene(2, 4, 0.01)[1]), RATE, n_sources=2).request.channels is None


def test_no_stem_is_far_louder_than_the_mixture(monkeypatch):
    mixture, wrong = band(pan(15, 75)).sum(0), pan(44.9, 45.1)
    assert stems_of(mixture, mixing=wrong).images.abs().max() < 2 * abs(mixture).max()
    monkeypatch.setattr(masking, "LOUDEST", np.inf)
    assert torchsep.separate(mixture, RATE, mixing=wrong).images.abs().max() > 20 * abs(mixture).max()


@pytest.mark.parametrize(
    ("name", "container", "codec", "layout", "spread", "status"),
    [
        ("copied rears.mkv", "matroska", "aac", "quad", [[1, 0], [0, 1], [0.5, 0], [0, 0.5]], 0),
        ("dual mono.m4a", "ipod", "alac", "stereo", [[1, 0], [1, 0]], 1),
        ("dead channel.flac", "flac", "flac", "stereo", [[1, 0], [0, 0]], 1),
    ],
)
def test_a_file_with_needless_channels_gets_quiet_stems_or_is_refused(
    name, container, codec, layout, spread, status, tmp_path
):
    mixture = (np.array(spread) @ band(pan(15, 45, 75), rate=16_000).sum(0)).astype("f4")
    path = mux(tmp_path / name, container, codec, mixture, layout=layout, rate=16_000)
    assert run("separate", str(path), "-o", str(tmp_path), "method=lgm") == status
    peaks = [abs(soundfile.read(stem)[0]).max() for stem in tmp_path.glob("*/*.wav")]
    assert not peaks if status else max(peaks) < 1.2 * abs(mixture).max()
