"""Random recordings of each class, with what happens to real ones."""

import io
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import soundfile
import torch
from numpy.random import Generator
from torch import Tensor

from torchsep.experiments.arrays import Wave
from torchsep.experiments.listening import toys
from torchsep.kernels.signal.resampling import resample
from torchsep.models.listening.classifier import CLASSES, RATE, SECONDS
from torchsep.models.spatial.skew import advanced
from torchsep.training.network import songs, speech
from torchsep.training.network.excerpts import Excerpts, Place
from torchsep.training.network.studio import Studio, at_unit_power, at_unit_spectrum, gain, placed

SHARES = (0.36, 0.18, 0.22, 0.07, 0.17)
# The share of the scenes with positions whose sources are toy signals.
TOYS = 0.15
VOICE, DRUMS, BASS, OTHER = range(4)


class Sounds(NamedTuple):
    songs: Excerpts  # with the stems above
    speech: Excerpts  # speech, and noise that is no music
    arrays: list[Wave]  # responses (source, channel, tap)
    close: list[Wave]


class Played(NamedTuple):
    waveform: Tensor  # (channel, sample) at unit level
    rate: int
    kind: str  # one of CLASSES
    delayed: bool  # whether its sources reach the channels at different times


def play(material: Sounds, rng: Generator) -> Played:
    kind, seconds = CLASSES[rng.choice(len(CLASSES), p=SHARES)], int(rng.choice([SECONDS] * 5 + [2, 3, 4, 5, 7]))
    stage = _Stage(material.songs, RATE, max(seconds, 4), rng, torch.empty(0), material)
    make = dict(zip(CLASSES, (stage.song, stage.talk, stage.room, stage.close, stage.panned), strict=True))[kind]
    waveform, delayed = make()
    waveform = at_unit_power(waveform[:, : round(RATE * seconds * (rng.uniform(0.25, 1) if seconds == 2 else 1))])
    if stage.chance(0.35):
        waveform = waveform + stage.noise(*waveform.shape) * gain(rng.uniform(-75, -35))
    if len(waveform) > 1 and stage.chance(0.08):
        waveform[-1] *= -1
    if len(waveform) < 3 and stage.chance(0.25):
        waveform = _at_a_low_bit_rate(waveform, rng)
    rate = 8000 if stage.chance(0.2) else RATE
    return Played(at_unit_power(resample(waveform - waveform.mean(-1, keepdim=True), RATE, rate)), rate, kind, delayed)


@dataclass(frozen=True)
class _Stage(Studio):
    """Each class's method returns (channel, sample), and whether it has delays."""

    material: Sounds

    def song(self) -> tuple[Tensor, bool]:
        makers = {self._produced: 0.3, self._released: 0.2, self._dry: 0.15, self._on_two_tracks: 0.16}
        makers |= {self._talk_over_music: 0.13, self._toy_song: 0.06}
        mix = at_unit_power(self.rng.choice([*makers], p=[*makers.values()])())  # type: ignore[arg-type]
        if self.chance(0.2):  # a part before spaced microphones, or one that was widened by a delay
            part = self._part(self.rng.choice([DRUMS, OTHER, OTHER]))
            widened = torch.cat([part, part.roll(round(self.between(1e-4, 2e-2) * RATE))])
            mix += (widened if self.chance(0.5) else self._in_a_room(part, True)) * gain(self.rng.uniform(-10, 2))
        if self.chance(0.12):  # a spoken introduction
            first = round(self.samples * self.rng.uniform(0.15, 0.4))
            mix[:, :first] = self._talker()[:first] * gain(self.rng.uniform(-10, 0))
        fate = self.rng.random()
        if fate < 0.25 or not (mix[0] - mix[1]).abs().max() > 1e-3:
            return mix.mean(0, keepdim=True), False
        if fate < 0.45:  # from one loudspeaker or two
            return self._in_a_room(mix if self.chance(0.75) else mix.mean(0, keepdim=True), pair=self.chance(0.9)), True
        if fate < 0.62:
            late = self.rng.choice([-1, 1]) * self.between(1.5e-5, 2e-2 if self.chance(0.3) else 5e-4) * RATE
            return advanced(mix, torch.tensor(late, dtype=mix.dtype), RATE), True
        return mix, False

    def talk(self) -> tuple[Tensor, bool]:
        """In stereo, everyone has one pan, before noise that is wide."""
        rng = self.rng
        said = self._conversation(rng.choice([1, 1, 1, 2, 3]), toy_voices=False).sum(0, keepdim=True)
        if self.chance(0.3):
            said = self.waveform(self.spectrum(said) * (1 + gain(rng.uniform(-15, 3)) * self.tail(1, 0.15, 0.9)))
        level = gain(-rng.uniform(20, 45) if self.chance(0.25) else -rng.uniform(-4, 20))
        if self.chance(0.65):
            return at_unit_power(said) + level * self._noise()[None], False
        noise = self.waveform(self.spectrum(self._noise()[None]) * (rng.uniform(0, 1) + self.tail(2, 0.1, 0.6)))
        centred = placed(at_unit_power(said), 1, rng.uniform(-0.6, 0.6) * self.chance(0.3))
        return centred + max(level, 0.04) * at_unit_power(noise), False

    def room(self) -> tuple[Tensor, bool]:
        count = self.rng.choice([1, 2, 2, 3, 3, 4])
        return self._in_a_room(self._players(max(count, 2)) if self.chance(0.2) else self._conversation(count)), True

    def close(self) -> tuple[Tensor, bool]:
        if self.chance(0.35):
            return self._call(), True
        responses = self.material.close[self.rng.integers(len(self.material.close))]
        sources = (self._players if self.chance(0.25) else self._conversation)(len(responses))
        return self._through(sources, responses).sum(0), True

    def panned(self) -> tuple[Tensor, bool]:
        """Each source has a pan of its own. Talkers before coincident microphones count too."""
        rng, count, talking = self.rng, self.rng.choice([2, 3, 3, 3, 4, 4, 5, 6]), self.chance(0.35)
        sources, width = (self._conversation if talking else self._players)(count), rng.uniform(0.25, 1.15)
        pans = rng.permutation(np.linspace(-width, width, count))
        pans += rng.uniform(-0.6, 0.6, count) * width / count * self.chance(0.6)
        angles = torch.from_numpy((pans.clip(-1, 1) + 1) * np.pi / 4).float()
        gains = torch.stack([angles.cos(), angles.sin()])
        if self.chance(0.12):
            gains = torch.cat([gains, torch.from_numpy(rng.random((rng.integers(1, 3), count))).float()])
        mix = gains @ sources
        if len(mix) == 2 and self.chance(0.3 if talking else 0.08):
            wet = self.waveform(self.spectrum(mix.mean(0, keepdim=True)) * self.tail(2, 0.15, 0.8))
            mix += wet * gain(rng.uniform(-25, -6 if talking else -18))
        return mix, False

    def _call(self) -> Tensor:
        """A microphone that also hears the far end from a loudspeaker, and the far end's own track."""
        near, far = self._conversation(2)
        room = 2 * self.rng.random() + self.tail(1, 0.1, 0.6)
        late = self.between(0.005, 0.2) * self.chance(0.4)  # joining the tracks lines the echo up
        echo = self.waveform(self.spectrum(far.roll(round(late * RATE))[None]) * room)[0]
        return torch.stack([near + echo * gain(self.rng.uniform(-22, -3)), far])[self.rng.permutation(2)]

    def _toy_song(self) -> Tensor:
        voice, *band = (self._sound(x) for x in toys.song(self.seconds, self.rng))
        dry = voice * gain(self.rng.normal(3, 3)) + sum(placed(x, 1, self.rng.uniform(-0.4, 0.4)) for x in band)
        return self.waveform(self.spectrum(dry) * (1 + gain(self.rng.uniform(-16, -6)) * self.tail(2, 0.3, 1.5)))

    def _sound(self, wave: Wave) -> Tensor:
        return at_unit_power(torch.from_numpy(wave).float()[None])

    def _produced(self) -> Tensor:
        while not (scene := songs.remix(self, 4)).stems[1:].square().mean() > 0.02 * scene.stems[0].square().mean():
            pass
        return scene.mixture.clone()

    def _released(self) -> Tensor:
        """A real song, as its tracks add up."""
        real = [n for n, take in enumerate(self.excerpts.takes) if take[0].clip.samples > 90 * take[0].clip.rate]
        take = self.excerpts.takes[number := self.rng.choice(real or [0])]
        if {track.stems for track in take} == {(VOICE,)}:
            return self._produced()
        place = Place(number, self.rng.uniform(0.1, 0.8) * take[0].clip.samples / take[0].clip.rate)
        parts = (self.spectrum(self.read(track, place, 0)) * track.clip.level**0.5 for track in take)
        return self.waveform(torch.stack([part.expand(2, -1) for part in parts]).sum(0))

    def _dry(self) -> Tensor:
        """A singer and a band that were only levelled and panned."""
        rng, mix = self.rng, torch.zeros(2, self.samples)
        for stem in (VOICE, DRUMS, BASS, *[OTHER] * rng.integers(1, 3)):
            moved = self.chance(0.85 if stem == OTHER else 0.12)
            part = self._part(stem, stereo=not moved and self.chance(0.5))
            mix += placed(part, 1, rng.uniform(-0.9, 0.9) * moved) * gain(rng.normal(2 if stem == VOICE else 0, 3))
        return mix

    def _on_two_tracks(self) -> Tensor:
        """As in the 1960s: the voice to one side, and the band opposite or all around."""
        rng, side = self.rng, self.rng.choice([-1, 1])
        while not (stems := songs.remix(self, 4).stems).square().mean((1, 2))[:2].min() > 1e-3 * stems.square().mean():
            pass
        parts = torch.stack([at_unit_power(stems[VOICE]) * gain(rng.normal(0, 3)), at_unit_power(stems[1:].sum(0))])
        pans, kept = np.minimum(rng.uniform(0.5, 1.3, 2), 1) * [side, -side], rng.uniform(0, 0.3) * self.chance(0.5)
        voice, band = (
            placed(x.mean(0, keepdim=True), 1, pan).lerp(x, kept) for x, pan in zip(parts, pans, strict=True)
        )
        return voice + (band if self.chance(0.65) else parts[1])

    def _talk_over_music(self) -> Tensor:
        music = at_unit_power(songs.remix(self, 4).stems[1:].sum(0) + placed(self._part(OTHER, True), 1, 0))
        return self._talker() + music * gain(self.rng.uniform(-14, 3))

    def _part(self, stem: int, stereo: bool = False) -> Tensor:
        """One track (channel, sample) at unit power."""
        while True:
            place = self.excerpts.draw(stem, self.seconds, self.rng)
            own = [
                x
                for x in self.excerpts.takes[place.take]
                if x.stems == (stem,) and self.excerpts.sounds(x, place, self.seconds)
            ]
            if own:
                part = self.waveform(
                    self.spectrum(self.read(own[self.rng.integers(len(own))], place, self.rng.uniform(-3, 3)))
                )
                return at_unit_power(part if stereo else part[:1])

    def _players(self, count: int) -> Tensor:
        """(source, sample): instruments of one kind or of any, and seldom a singer."""
        if count <= 4 and self.chance(TOYS):
            return torch.cat([self._sound(x) for x in toys.players(self.seconds, self.rng)[:count]])
        stems = self.rng.choice([DRUMS, BASS, OTHER], count, p=[0.25, 0.15, 0.6])
        stems[1:] = stems[0] if self.chance(0.35) else stems[1:]
        stems[0] = VOICE if self.chance(0.08) else stems[0]
        return torch.cat([self._part(stem) * gain(self.rng.normal(0, 2)) for stem in stems])

    def _talking(self) -> Studio:
        return Studio(self.material.speech, self.rate, self.seconds, self.rng, self.like)

    def _talker(self) -> Tensor:
        return self.waveform(speech.talker(self._talking(), entering=0))[0]

    def _noise(self) -> Tensor:
        noise = speech.background(self._talking())
        if self.chance(0.12):  # a radio across the room is part of the noise, and no music that was laid under the talk
            radio = self.spectrum(self._released().mean(0, keepdim=True)) * self.tail(1, 0.3, 0.9)
            noise = noise + at_unit_spectrum(radio * self.response(self.tone(5, 120))) * gain(self.rng.uniform(-10, 0))
        return at_unit_power(self.waveform(noise)[0])

    def _conversation(self, count: int, toy_voices: bool = True) -> Tensor:
        """(talker, sample): all at once, or in turns."""
        toy = toy_voices and self.chance(TOYS)
        dry = [self._sound(toys.bursts(self.seconds, self.rng))[0] if toy else self._talker() for _ in range(count)]
        voices = torch.stack([voice * gain(self.rng.normal(0, 2)) for voice in dry])
        if self.chance(0.5):
            return voices
        who = self.rng.permutation(np.arange(turns := max(count, self.seconds // 2)) % count)
        places = torch.arange(self.samples) * (turns / self.samples)
        fade = ((0.5 - (places % 1 - 0.5).abs()) * 50).clamp_max(1)
        return (
            voices * fade * (torch.from_numpy(who)[places.long().clamp_max(turns - 1)] == torch.arange(count)[:, None])
        )

    def _through(self, sources: Tensor, responses: Wave) -> Tensor:
        """Images (source, channel, sample)."""
        filters = torch.fft.rfft(torch.from_numpy(responses[: len(sources)]).float(), self.samples)
        return torch.fft.irfft(torch.fft.rfft(sources).unsqueeze(1) * filters, self.samples)

    def _in_a_room(self, sources: Tensor, pair: bool = False) -> Tensor:
        rng = self.rng
        responses = rng.permutation(self.material.arrays[rng.integers(len(self.material.arrays))])
        if pair or self.chance(0.15):
            responses = responses[:, np.sort(rng.permutation(responses.shape[1])[:2])]
        late = np.arange(responses.shape[-1]) > np.abs(responses).argmax(-1).max(1)[:, None, None] + RATE // 200
        images = self._through(sources, responses * np.where(late, gain(rng.uniform(-10, 3)), 1))
        if images.shape[1] == 2 and self.chance(0.3):  # a head or a telephone shades the microphone that is further off
            for image, response in zip(images, responses, strict=False):
                far = int(np.abs(response).argmax(-1).argmax())
                shade = self.low_pass(self.between(600, 6000), rng.uniform(0.3, 0.9))
                image[far] = self.waveform(self.spectrum(image[far]) * self.response(shade))
        heard = at_unit_power(images.sum(0))
        if self.chance(0.5):
            noise = self._through(
                torch.stack([self._noise().roll(n * RATE // 3) for n in range(2)]), responses[::-1] * late[::-1]
            )
            heard += at_unit_power(noise.sum(0)) * gain(rng.uniform(-35, -5))
        return heard


def _at_a_low_bit_rate(waveform: Tensor, rng: Generator) -> Tensor:
    file, peak = io.BytesIO(), 1.2 * float(waveform.abs().max())
    settings = {"format": "MP3", "bitrate_mode": "CONSTANT", "compression_level": rng.uniform(0.2, 0.9)}
    soundfile.write(file, (waveform / peak).T.numpy(), RATE, **settings)
    file.seek(0)
    return torch.from_numpy(soundfile.read(file, always_2d=True, dtype="float32")[0].T)[:, : waveform.shape[-1]] * peak
