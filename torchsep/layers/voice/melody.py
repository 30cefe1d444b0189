"""The voice as the harmonics of the sung melody. This goes beyond the papers."""

from dataclasses import dataclass, replace
from typing import Literal

import torch
from torch import Tensor

from torchsep.kernels.planes import FLOOR, add_up, power
from torchsep.kernels.signal.channels import downmix
from torchsep.kernels.signal.neighbourhood import smooth
from torchsep.kernels.voice import pitch
from torchsep.layers.base import Layer, Outcome
from torchsep.layers.codebooks.band import SHARPNESS, masked_images, wiener_masks
from torchsep.layers.mixture import Mixture
from torchsep.layers.needs import Supplied
from torchsep.layers.stack import run_stack
from torchsep.layers.voice.base import SONG, VoiceLayer
from torchsep.layers.voice.stems import voice_and_music
from torchsep.models.activity import count_ticks, frames_to_ticks, ticks_to_frames
from torchsep.models.spatial.estimate import Estimate
from torchsep.models.voice.melody import RATE, Melody, follow_melody, hertz_of, melody_stft
from torchsep.models.voice.source_filter import fit_source_filter
from torchsep.models.voice.stems import VOICE
from torchsep.runtime.fitting import Fitting
from torchsep.runtime.options import MOST_VALUE, count_option, option

# The width of a harmonic in bins: for a first mask that must not miss the voice, and for the voice's model.
MASK_WIDTH, MODEL_WIDTH = 1.6, 1.0
# The level of a voice between its harmonics, relative to their peaks.
BREATH = 0.01
# The mixture keeps this weight in the melody of an estimate, for the notes that the estimate lost.
MIXTURE_SHARE = 0.1
# With an estimate to follow, harmonics are GUIDED_WIDTH bins wide. OFF_MELODY is the level left everywhere else, for
# harmonies, consonants and reverberation.
GUIDED_WIDTH, OFF_MELODY = 0.7, 0.03
# The spans that are reported bridge gaps shorter than about this, and count a frame as sung from this probability.
PHRASE_SECONDS, SUNG = 0.5, 0.4


@dataclass(frozen=True)
class MelodyLayer(VoiceLayer):
    """Follows the melody, then fits its harmonics and a music model of rank `rank` to the mixture, under each window.

    Known spans confine the melody. Otherwise it finds them, and with `gate` it leaves out an instrument's melody.
    With `follow=estimate` the melody is that of the current voice, and both models start from the current stems.
    """

    kind = "melody"
    needs = replace(SONG, stft=False, sample_rate=RATE)

    threshold: float = option(
        4.7, "The salience at which a pitch is as likely as silence", low=-MOST_VALUE, high=MOST_VALUE
    )
    gate: bool = option(True, "Drop a melody that does not move as a voice does")
    windows: tuple[int, ...] = option((1, 2), "Window lengths, in multiples of 64 ms", low=1, high=4)
    rank: int = option(20, "Components of the music", low=1, high=1024)
    iterations: int = count_option(6, "Updates of both models")
    start: tuple[Layer, ...] | None = option(
        None, "Layers that run first, such as [mask-net], unless estimates are given"
    )
    follow: Literal["mixture", "estimate"] = option(
        "mixture", "Whose melody: that of the mixture, or of the current estimate of the voice"
    )
    share: float = option(1.0, "The weight of the new stems against the current ones", low=0, high=1)

    @property
    def steps(self) -> int:
        return sum(layer.steps for layer in self.start or ()) + 1 + len(self.windows) * self.iterations

    @property
    def reads_estimate(self) -> bool:
        return self.follow == "estimate" or self.share < 1

    def planned(self, supplied: Supplied) -> Layer | None:
        return replace(self, start=None) if supplied.estimates else super().planned(supplied)

    def apply(self, mixture: Mixture, estimate: Estimate, fitting: Fitting) -> Outcome:
        first = (
            run_stack(self.start, mixture, fitting) if self.start and mixture.estimates is None else Outcome(estimate)
        )
        outcome = self._follow(first.mixture or mixture, first.estimate, fitting)
        return replace(outcome, learned=first.learned)

    def _follow(self, mixture: Mixture, estimate: Estimate, fitting: Fitting) -> Outcome:
        rate, samples, allowed = mixture.sample_rate, mixture.waveform.shape[-1], None
        current = mixture.images(estimate)[..., 0, :, :] if self.reads_estimate else None
        guide = current if self.follow == "estimate" else None
        if VOICE in mixture.activity and (guide is None or VOICE in mixture.labelled):
            stft = melody_stft(rate)
            allowed = ticks_to_frames((mixture.activity[VOICE] > 0).float(), stft, rate, stft.frames(samples)) > 0
        signal = downmix(mixture.waveform if guide is None else guide.lerp(mixture.waveform, MIXTURE_SHARE))
        melody = follow_melody(signal, rate, self.threshold, allowed, self.gate and allowed is None, guide is not None)
        fitting.tick()
        voice = add_up(self._separate(mixture, melody, guide, window, fitting) for window in self.windows)
        voice /= len(self.windows)
        if VOICE not in mixture.activity:
            sung = smooth(melody.posterior.sum(-1), PHRASE_SECONDS * rate / melody.stft.hop)
            log_odds = sung.logit(1e-6) - torch.full_like(sung, SUNG).logit()
            mixture = mixture.with_activity(
                {VOICE: frames_to_ticks(log_odds, melody.stft, rate, count_ticks(samples, rate))}
            )
        return voice_and_music(mixture, voice if current is None else current.lerp(voice, self.share))

    def _separate(
        self, mixture: Mixture, melody: Melody, guide: Tensor | None, window: int, fitting: Fitting
    ) -> Tensor:
        base, waveform = melody.stft, mixture.waveform
        stft = replace(base, length=base.length * window, hop=base.hop * window)
        centred = waveform - waveform.mean(-1, keepdim=True)

        def magnitude_of(image: Tensor) -> Tensor:
            return add_up(power(stft.analyse(channel)) for channel in image.unbind(-2)).sqrt_()

        magnitude = magnitude_of(centred)
        # The melody's frame with the same centre.
        frames = torch.arange(magnitude.shape[-2], device=waveform.device) + 1
        centres = frames * window - 1 - round((stft.length - base.length) / 2 / base.hop)
        posterior = melody.posterior.index_select(-2, centres.clamp(0, melody.posterior.shape[-2] - 1))
        hertz, spacing = hertz_of(stft, mixture.sample_rate, waveform), mixture.sample_rate / stft.length
        if guide is None:  # far up, the harmonics blur into a wash that cymbals fit as well
            mask = posterior @ (pitch.combs(melody.pitches, hertz, MASK_WIDTH * spacing) / (1 + (hertz / 5000) ** 6))
            harmonics = posterior @ (pitch.combs(melody.pitches, hertz, MODEL_WIDTH * spacing) + BREATH)
        else:
            mask = magnitude_of(guide)
            mask /= mask + magnitude_of(centred - guide) + FLOOR
            harmonics = posterior @ (pitch.combs(melody.pitches, hertz, GUIDED_WIDTH * spacing) + BREATH)
            harmonics.add_(OFF_MELODY).mul_(mask.sqrt())
        parts = fit_source_filter(magnitude, mask, harmonics, hertz, self.rank, self.iterations, fitting)
        del magnitude, mask, harmonics  # each is as large as the song
        return masked_images(waveform, stft, stft.analyse(centred), wiener_masks(parts, SHARPNESS))[..., 0, :, :]
