"""`--join`, and the warning for channels that are out of step."""

import av
import numpy as np
import pytest
import soundfile
import torch
import yaml
from helpers import RATE, plan_of, podcast, run, sdr, talk, talkers
from scipy.signal import resample

import torchsep
from torchsep.kernels.signal import timing
from torchsep.pipeline import recorders
from torchsep.pipeline.recording import in_memory

IMAGES = 0.05 * talk((-40, 30), seconds=8)
FIRST, SECOND = IMAGES.sum(0)


def recorded(sound, early=0.0, rate=RATE, ppm=0):
    """As a recorder has it that started this much earlier, and whose clock runs fast."""
    before = 0.05 * np.resize(talkers(8, 5)[:4].ravel(), max(0, round(early * RATE)))
    whole = np.r_[before, sound[max(0, round(-early * RATE)) :]]
    padded = np.pad(whole, (0, 250 * RATE - len(whole)))
    return resample(padded, round(250 * rate * (1 + ppm / 1e6)))[: round(len(whole) * rate / RATE)]


def join(*sounds):
    return recorders.join(
        [(f"#{n}", in_memory(torch.tensor(x)[None].float(), rate)) for n, (x, rate) in enumerate(sounds)]
    )


def stems_in(folder):
    return np.stack([soundfile.read(path, always_2d=True)[0].T for path in sorted(folder.glob("*.wav"))])


def test_interpolation_reads_a_tone_between_its_samples():
    time, places = torch.arange(4000.0).double(), torch.linspace(600, 3400, 777).double()
    torch.testing.assert_close(
        timing.interpolated(torch.sin(1.3 * time), places, 1), torch.sin(1.3 * places), atol=2e-3, rtol=0
    )
    assert timing.interpolated(torch.sin(2.0 * time), places, 0.5).abs().max() < 0.01


@pytest.mark.parametrize(
    ("early", "rate", "ppm"), [(0.02, RATE, 0), (0, RATE, 100), (-2, 11_025, -300), (130, 16_000, 40)]
)
def test_the_offset_and_the_drift_are_found(early, rate, ppm):
    (other,) = join((FIRST, RATE), (-20 * recorded(SECOND, early, rate, ppm), rate)).others
    assert 1e6 * other.clock.drift == pytest.approx(ppm, abs=2)
    # The sound itself takes up to 0.6 ms from one microphone to the other.
    assert other.clock.at(4) == pytest.approx((4 + early) * (1 + ppm / 1e6), abs=7e-4)
    assert other.gain < 0.1


def test_talkers_who_take_turns_are_not_taken_for_a_drift():
    first, second = np.concatenate([IMAGES[0, :, : 4 * RATE], IMAGES[1, :, 4 * RATE :]], -1)
    assert abs(join((first, RATE), (second, RATE)).others[0].clock.drift) < 3e-6


def test_a_clock_that_wanders_is_followed(monkeypatch):
    monkeypatch.setattr(recorders, "SPAN_SECONDS", 8)
    second = np.r_[SECOND, recorded(SECOND[::-1], ppm=15)]
    clock = join((np.r_[FIRST, FIRST[::-1]], RATE), (second, RATE)).others[0].clock
    np.testing.assert_allclose(1e6 * (np.diff(clock.local_times) / np.diff(clock.times) - 1), [0, 15], atol=2)


@pytest.mark.parametrize(("early", "rate", "ppm"), [(3, 11_025, 100), (-1, RATE, 0)])
def test_joined_files_score_as_if_in_step(early, rate, ppm, tmp_path, capsys):
    soundfile.write(a := tmp_path / "a.wav", FIRST, RATE, "FLOAT")
    soundfile.write(b := tmp_path / "b.wav", recorded(SECOND, early, rate, ppm), rate, "FLOAT")
    assert run("separate", "--join", str(a), str(b), "--sources", "2", "-o", str(tmp_path / "out"), "--report") == 0
    stems, shared = stems_in(tmp_path / "out/a"), slice(max(0, -early) * RATE, None)
    np.testing.assert_allclose(stems.sum(0)[0], FIRST, atol=1e-6)
    together = torchsep.separate(IMAGES.sum(0)[:, shared], RATE, n_sources=2).images[:, :1]
    truth = IMAGES[:, :1, shared]
    assert sdr(truth, stems[:, :1, shared]).mean() > sdr(truth, together).mean() - 1
    said = capsys.readouterr().out
    assert f"s {'earlier' if early > 0 else 'later'}, with a drift of" in said
    assert ("all ran only from 1.0 to 8.0 s" in said) == (early < 0)
    (facts,) = yaml.safe_load((tmp_path / "out/a/config.yaml").read_text())["run"]["joined"]
    assert facts["starts_seconds"] == pytest.approx(-early, abs=2e-3)


@pytest.mark.parametrize("kind", ["tracks", "channels"])
def test_one_file_is_joined_by_its_tracks_or_channels(kind, tmp_path, capsys):
    sounds = np.stack([FIRST, np.roll(SECOND, 160)]).astype(np.float32)
    if kind == "channels":
        soundfile.write(path := tmp_path / "one.wav", sounds.T, RATE, "FLOAT")
    else:
        with av.open(str(path := tmp_path / "one.mov"), "w") as container:
            streams = [container.add_stream("pcm_f32le", RATE, layout="mono") for _ in sounds]
            for stream, sound in zip(streams, sounds, strict=True):
                frame = av.AudioFrame.from_ndarray(sound[None], "flt", "mono")
                frame.sample_rate, frame.pts = RATE, 0
                container.mux([*stream.encode(frame), *stream.encode(None)])
    assert run("separate", "--join", str(path), "--sources", "2", "-o", str(tmp_path), "method=ild-ipd") == 0
    assert f"{kind[:-1]} 2 starts " in capsys.readouterr().out
    assert sdr(IMAGES[:, :1], stems_in(tmp_path / "one")[:, :1]).mean() > sdr(IMAGES, IMAGES.sum(0) / 2).mean() + 6


@pytest.mark.parametrize(
    "other",
    [talk((-40, 30), seconds=8, seed=3).sum(0)[0], np.zeros(RATE), np.ones(9)],
    ids=["talk", "silence", "short"],
)
def test_files_that_share_no_sound_are_refused(other, tmp_path, capsys):
    for name, sound in (("a", FIRST), ("b", other)):
        soundfile.write(tmp_path / f"{name}.wav", sound, RATE, "FLOAT")
    assert run("separate", "--join", str(tmp_path), "-o", str(tmp_path / "out")) == 1
    assert "b.wav shares no sound with" in capsys.readouterr().err
    assert run("separate", "--join", str(tmp_path / "a.wav"), "-o", str(tmp_path / "out")) == 2
    assert not list(tmp_path.glob("out/*"))


@pytest.mark.parametrize(
    ("early", "ppm", "said"), [(0, 0, ""), (0.02, 0, "channel 2 is 20 ms behind"), (0, 100, "channel 2 drifts by")]
)
def test_channels_that_are_out_of_step_get_a_warning(early, ppm, said, caplog):
    plan_of(np.stack([FIRST, recorded(SECOND, early, RATE, ppm)[: len(FIRST)]]), RATE, n_sources=2)
    assert said in caplog.text
    assert ("--join" in caplog.text) == bool(said)


def test_files_that_are_in_step_are_not_moved_by_the_sounds_travel():
    tracks = podcast()[1] / podcast()[1].std(-1, keepdims=True)
    joined = join((tracks[0], RATE), (tracks[1], RATE))
    np.testing.assert_array_equal(torch.cat(list(joined.seconds(joined.shared)), -1), tracks.astype(np.float32))


def test_a_kick_drum_joins_overheads_that_hear_only_its_boom():
    rng, samples = np.random.default_rng(0), 12 * RATE
    hits = np.convolve(rng.random(samples) < 3 / RATE, rng.standard_normal(800) * np.exp(-np.arange(800) / 150))[
        :samples
    ]
    room = rng.standard_normal(400) * np.exp(-np.arange(400) / 200)
    overheads = np.convolve(hits, room / np.linalg.norm(room))[:samples] + 2.5 * hits.std() * rng.standard_normal(
        samples
    )
    heads = (recorders._head(in_memory(torch.tensor(x)[None].float(), RATE)) for x in (hits, overheads))
    assert recorders._find(*heads) is None
    assert join((hits, RATE), (overheads, RATE)).others[0].clock == recorders.IN_STEP


def test_tracks_that_share_no_sound_are_joined_if_they_are_said_to_be_in_step(tmp_path, capsys):
    paths = [str(tmp_path / name) for name in ("mic.wav", "app.wav")]
    for path, voice in zip(paths, talkers(4, 0), strict=False):
        soundfile.write(path, 0.05 * voice, RATE)
    assert run("separate", *paths, "--join", "-o", str(tmp_path)) == 1
    assert "--in-step" in capsys.readouterr().err
    assert run("separate", *paths, "--in-step", "--sources", "2", "-o", str(tmp_path)) == 0


@pytest.mark.parametrize(("late", "direct"), [(330, 0), (0, 2)], ids=["as recorded", "lined up"])
def test_a_loudspeakers_echo_is_no_third_talker(late, direct):
    near, far = 0.05 * talkers(10, 3)[:2]
    tail = 0.1 * np.random.default_rng(0).standard_normal(1500) * 0.997 ** np.arange(1500)
    echo = np.convolve(far, np.r_[np.zeros(late), direct + tail[0], tail[1:]])
    mic = near + 0.3 * np.tanh(10 * echo[: len(far)]) / 10
    assert plan_of(np.stack([mic, far]), RATE, microphones=True).sources.number == 2
