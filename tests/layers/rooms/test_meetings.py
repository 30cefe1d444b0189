"""Conversations through the public interface: who spoke when, stems under turns, one talker, and mono tracks."""

import functools

import numpy as np
import pytest
import soundfile
import torch
from helpers import RATE, conversation, meeting, plan_of, sdr, talk
from scipy.optimize import linear_sum_assignment

import torchsep
from torchsep.experiments import arrays, meetings
from torchsep.metrics import diarisation_error, si_sdr
from torchsep.models.activity import to_ticks
from torchsep.models.spatial import turns as turn_model
from torchsep.pipeline.turns import name_turns, seconds_of_each

NAMES = ["ann", "bo", "cy"]


@functools.cache
def blind(channels=2):
    return torchsep.separate(meeting(channels=channels)[1], RATE)


def during(spans, samples, margin=0.0):
    ticks = to_ticks([(max(0, a - margin), b + margin) for a, b in spans], samples * 100 // RATE + 1)
    return np.repeat(ticks, RATE // 100)[:samples]


def muted(mixture, spans):
    """The baseline: the mixture, silenced outside each talker's true turns."""
    return np.stack([mixture * during(turns, mixture.shape[-1], 0.2) for turns in spans])


def matched(images, stems):
    table = np.array([sdr(image, stems) for image in images])
    return table[linear_sum_assignment(table, maximize=True)]


@pytest.mark.parametrize("channels", [2, 4])
def test_auto_hears_a_conversation_and_beats_muting_by_the_true_turns(channels):
    (images, mixture, spans), result = meeting(channels=channels), blind(channels)
    assert (result.method, result.reported) == ("meeting", ["source_1", "source_2", "source_3"])
    np.testing.assert_allclose(result.images.sum(0), mixture, atol=1e-5)
    assert matched(images, result.images).mean() > sdr(images, muted(mixture, spans)).mean() + 3
    assert diarisation_error(result.spans, dict(zip(NAMES, spans, strict=True))).rate < 0.1


def test_talkers_are_in_the_order_in_which_they_first_speak():
    starts = [spans[0][0] for spans in blind().spans.values()]
    assert starts == sorted(starts)


def test_a_stem_is_near_silent_while_its_talker_is():
    for stem, spans in zip(blind().images.numpy(), blind().spans.values(), strict=True):
        inside, outside = during(spans, stem.shape[-1]), ~during(spans, stem.shape[-1], 0.6)
        assert np.mean(stem[:, outside] ** 2) < 1e-3 * np.mean(stem[:, inside] ** 2)


def test_where_all_talk_at_once_auto_keeps_to_the_room_method():
    assert plan_of(talk(seconds=14).sum(0), RATE).method.name == "room"


@pytest.mark.filterwarnings("ignore:the override method.layers")
@pytest.mark.parametrize("override", ["full-rank.iterations=3", "method.layers.0.restarts=2"])
def test_auto_with_an_override_of_the_room_method_still_picks_that(override):
    assert plan_of(meeting()[1], RATE, "auto", [override], n_sources=3).method.name == "room"


def test_a_talker_who_shifts_in_their_seat_is_still_one():
    room, tracks = arrays.Room.random(arrays.line(2, 0.08), 0.3, 0), conversation((12, 8))
    later = np.arange(tracks.shape[-1]) > tracks.shape[-1] / 2
    # Two degrees are 5 cm.
    parts = (tracks[0] * ~later, -40, 0), (tracks[0] * later, -38, 0), (tracks[1], 30, 1)
    mixture = sum(room.image(sound, degrees, 1.4, who) for sound, degrees, who in parts)
    plan = plan_of(mixture + 0.02 * mixture.std() * room.diffuse_noise(mixture.shape[-1]), meetings.RATE)
    assert (plan.method.name, plan.sources.number) == ("meeting", 2)


def test_given_turns_name_and_order_the_stems():
    images, mixture, spans = meeting()
    result = torchsep.separate(mixture, RATE, spans=dict(zip(NAMES[::-1], spans[::-1], strict=True)))
    assert (result.method, result.names) == ("meeting", NAMES[::-1])
    assert result.spans["ann"] == spans[0]
    assert (sdr(images[::-1], result.images) > sdr(images, muted(mixture, spans))[::-1]).all()


@pytest.mark.parametrize("block_seconds", ["auto", 4])
def test_rough_boundaries_and_a_missed_phrase_silence_nobody(block_seconds):
    images, mixture, spans = meeting()
    rough = [[(a + 0.4, b - 0.3) for a, b in turns if b - a > 1] for turns in spans]
    missed = rough[0].pop()
    given = dict(zip(NAMES, rough, strict=True))
    stems = torchsep.separate(mixture, RATE, spans=given, overrides=[f"block_seconds={block_seconds}"]).images.numpy()
    there = during([missed], mixture.shape[-1])
    assert sdr(images[..., there], stems[..., there])[0] > 10
    assert sdr(images, stems).mean() > sdr(images, muted(mixture, spans)).mean()


def test_talkers_without_spans_get_the_turns_that_were_found():
    images, mixture, spans = meeting()
    result = torchsep.separate(mixture, RATE, n_sources=3, spans={"bo": spans[1]})
    assert (result.method, result.names[0]) == ("meeting", "bo")
    assert min(sdr(images[1], result.images[0]), *matched(images, result.images)) > 10


def test_one_who_says_little_in_a_long_recording_gets_a_stem(monkeypatch):
    monkeypatch.setattr("torchsep.models.spatial.segments.CHUNK_SEGMENTS", 64)
    images, mixture, _ = meeting((30, 26, 3))
    result = torchsep.separate(mixture, RATE)
    assert (len(result.names), len(result.block_models) > 1) == (3, True)
    assert matched(images, result.images).min() > 10


@pytest.mark.parametrize(("far_apart", "talkers"), [(turn_model.FAR_APART, 3), (np.inf, 2)])
def test_one_too_brief_for_so_long_a_meeting_is_found_by_sitting_far_from_the_rest(far_apart, talkers, monkeypatch):
    monkeypatch.setattr(turn_model, "LEAST_SECONDS", (0.7, 5))
    monkeypatch.setattr(turn_model, "SPEECH_SECONDS", (1, 10))
    monkeypatch.setattr(turn_model, "FAR_APART", far_apart)
    assert plan_of(meeting((10, 8, 4), channels=4, seed=3)[1], RATE).sources.number == talkers


def test_asking_for_more_talkers_than_speak_warns(caplog):
    images, mixture, _ = meeting((8, 6))
    result = torchsep.separate(mixture, RATE, "meeting", n_sources=3)
    assert "only 2 of the 3 talkers" in caplog.text
    assert matched(images, result.images).min() > 10


@pytest.mark.parametrize("level", [1e-6, 1e4])
def test_the_turns_do_not_depend_on_the_level(level):
    result = torchsep.separate(level * meeting()[1], RATE)
    assert diarisation_error(result.spans, blind().spans, 0).rate < 0.01
    assert sdr(blind().images.numpy(), result.images / level).min() > 30


def test_a_batch_of_meetings_equals_its_items():
    items = np.stack([meeting((6, 5), seed=seed)[1][:, : 10 * RATE] for seed in (0, 1)])
    batch = torchsep.separate(items, RATE, "meeting", n_sources=2)
    for item, stems, spans in zip(items, batch.images, batch.spans, strict=True):
        alone = torchsep.separate(item, RATE, "meeting", n_sources=2)
        assert sdr(alone.images.numpy(), stems).min() > 30
        assert diarisation_error(spans, alone.spans, 0).rate < 0.01


@pytest.mark.parametrize("method", ["meeting", "talker", "close-mics"])
@pytest.mark.parametrize("kind", ["silence", "noise", "short", "half silent"])
def test_audio_without_a_conversation_gives_finite_stems_that_sum_to_it(method, kind):
    noise = np.random.default_rng(0).standard_normal((2, 3 * RATE))
    audio = {"silence": 0 * noise, "noise": noise, "short": noise[:, : RATE // 3]}.get(kind)
    audio = np.pad(meeting()[1][:, : 4 * RATE], ((0, 0), (0, 4 * RATE))) if audio is None else audio
    np.testing.assert_allclose(torchsep.separate(audio, RATE, method).images.sum(0), audio, atol=1e-4)


def test_one_channel_has_no_turns_to_find():
    with pytest.raises(torchsep.InputError, match="one channel"):
        torchsep.separate(meeting()[1][0], RATE, "meeting")


def test_one_real_talker_on_an_array_gets_a_clean_stem_and_no_talk_of_songs(data, caplog):
    caplog.set_level("INFO", "torchsep")
    voice = soundfile.read(sorted((data / "train/speech").glob("*.flac"))[0])[0]
    scene = meetings.before_an_array(meetings.take_turns([voice], 0), arrays.circle(4, 0.04), 0.4, 12, 0)
    result = torchsep.separate(scene.mixture, meetings.RATE)
    assert (result.method, result.names) == ("talker", ["source_1", "noise"])
    assert "song" not in caplog.text
    assert sdr(scene.images[0], result.images[0]) > sdr(scene.images[0], scene.mixture) + 2


def test_mono_tracks_hold_less_noise_than_the_stems():
    images, mixture, spans = meeting(channels=4, snr_db=5)
    given = {"spans": dict(zip(NAMES, spans, strict=True))}
    stems, tracks = (torchsep.separate(mixture, RATE, mono=mono, **given).images for mono in (False, True))
    assert tracks.shape == (3, 1, mixture.shape[-1])
    truth = torch.from_numpy(images[:, 0]).float()
    assert (si_sdr(truth, tracks[:, 0]) > si_sdr(truth, torch.from_numpy(mixture[0]).float()) + 6).all()
    pauses = ~during([span for turns in spans for span in turns], mixture.shape[-1], 0.3)
    assert tracks[:, 0, pauses].square().mean() < 0.1 * stems[:, 0, pauses].square().mean()


def test_a_panned_source_becomes_mono_at_the_level_of_its_louder_channel():
    sources, gains = np.random.default_rng(0).standard_normal((2, RATE)), np.array([[0.9, -0.2], [0.3, 0.8]])
    tracks = torchsep.separate(gains @ sources, RATE, mixing=gains, mono=True).images[:, 0]
    np.testing.assert_allclose(tracks, sources * [[0.9], [0.8]], atol=1e-3)


def test_the_excerpt_holds_everyone_and_prefers_seconds_without_overlap():
    picked = seconds_of_each({"ann": [(0, 3000)], "bo": [(2999, 3004)], "cy": [(3004, 3600)]}, 3600, 12).tolist()
    assert [sum(a <= second < b for second in picked) for a, b in ((0, 2999), (3000, 3004), (3004, 3600))] == [4, 4, 4]


def test_a_given_name_takes_the_place_of_the_found_talker_whom_it_covers():
    named = name_turns(["bo", "source_2"], {"bo": [(0.2, 4)]}, [[(0, 4)], [(5, 6)]], 10)
    assert named == {"bo": [(0.2, 4)], "source_2": [(5, 6)]}


def test_with_two_microphones_for_each_talker_a_beamformer_lowers_the_noise_further(monkeypatch):
    images, mixture, spans = meeting((5, 4), channels=4, snr_db=5)
    given = {"spans": dict(zip(NAMES, spans, strict=False)), "mono": True}
    beamformed = torchsep.separate(mixture, RATE, **given).images[:, 0]
    monkeypatch.setattr("torchsep.pipeline.mono.MICROPHONES_EACH", 99)
    plain = torchsep.separate(mixture, RATE, **given).images[:, 0]
    truth = torch.from_numpy(images[:, 0]).float()
    assert (si_sdr(truth, beamformed) > si_sdr(truth, torch.from_numpy(mixture[0]).float()) + 6).all()
    pauses = ~during([span for turns in spans for span in turns], mixture.shape[-1], 0.1)
    assert beamformed[:, pauses].square().mean() < plain[:, pauses].square().mean()


def test_the_turns_of_one_person_in_a_room_pick_talker():
    _, mixture, (spans,) = meeting((6,))
    assert plan_of(mixture, RATE, spans={"ann": spans}, microphones=True).method.name == "talker"
