"""Training the mask network: each iteration mixes new scenes, and takes gradient steps on crops of them."""

import logging
import math
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsep.kernels.planes import add_up
from torchsep.kernels.signal.stft import Stft
from torchsep.models.network.cues import CUES, CueName
from torchsep.models.network.grid import OVERLAP, STEP_MS, SUBFRAMES, Grid
from torchsep.models.network.unet import Design, MaskNet
from torchsep.models.network.weights import MOST_DEPTH, MOST_STEMS, MOST_WIDTH, MOST_WINDOW_MS, MaskNetWeights
from torchsep.models.trained import load_model
from torchsep.runtime.devices import whole_or_in_blocks
from torchsep.runtime.errors import ConfigError
from torchsep.runtime.options import count_option, option
from torchsep.training.checkpoints import Tensors
from torchsep.training.corpus import Clip, Corpus
from torchsep.training.loop import HISTORY
from torchsep.training.network import muon, songs, speech, tracks
from torchsep.training.network.excerpts import Excerpts
from torchsep.training.network.loss import Example, loss, make_example
from torchsep.training.network.studio import Studio, TrainingScene
from torchsep.training.processes import Processes
from torchsep.training.store import Store
from torchsep.training.trainer import Trainer, Training

WARM_UP_SHARE, DECAY_SHARE, MAX_GRADIENT = 0.02, 0.75, 5.0

log = logging.getLogger(__name__)


class Scenes(NamedTuple):
    sort: Callable[[Sequence[Clip], tuple[str, ...]], list[tracks.Take]]
    mix: Callable[[Studio, int], TrainingScene]
    seconds: int
    crop_frames: int
    error_floor: float


SCENES = {
    "songs": Scenes(tracks.find_songs, songs.remix, songs.SECONDS, songs.CROP_FRAMES, songs.ERROR_FLOOR),
    "speech": Scenes(tracks.find_speech, speech.noisy_speech, speech.SECONDS, speech.CROP_FRAMES, speech.ERROR_FLOOR),
}


@dataclass(frozen=True)
class MaskNetLearner(Trainer):
    """Each iteration mixes `remixes` scenes, and learns from `crops` stretches of each, `batch` at a time."""

    kind = "mask-net"
    usual_analysis = 32_000, Stft(2048, 512, "hann")

    stems: tuple[str, ...] = ("voice", "music")
    scenes: Literal["songs", "speech"] = "songs"
    cues: tuple[CueName, ...] = ("level", "stereo", "phases", "repetition", "steadiness")
    complex_masks: bool = True
    width: int = option(8, low=1, high=MOST_WIDTH)
    depth: int = option(3, low=1, high=MOST_DEPTH)
    start: str | None = None
    iterations: int = count_option(110)
    remixes: int = count_option(64)
    crops: int = count_option(3)
    batch: int = count_option(3)
    learning_rate: float = option(0.008, low=0, high=1)
    compressed_share: float = option(0.05, low=0, high=1)
    bfloat16: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 2 <= len(self.stems) <= (2 if self.scenes == "speech" else MOST_STEMS):
            raise ConfigError(f"stems must name two for speech, or 2 to {MOST_STEMS} for songs, not {len(self.stems)}")
        if self.scenes == "speech" and "stereo" in self.cues:
            raise ConfigError("scenes of speech have one channel; leave stereo out of the cues")

    def recorded_options(self) -> dict[str, Any]:
        return super().recorded_options() | {"start": self.start and Path(self.start).name}

    def check(self, stft: Stft, sample_rate: int) -> None:
        grid = self.design(stft, sample_rate).grid
        if not 0 < grid.window_ms <= MOST_WINDOW_MS or stft != grid.stft(sample_rate):
            raise ConfigError(
                f"a mask-net needs a hann window with an overlap of {OVERLAP}, that lasts a multiple of {STEP_MS} ms "
                f"up to {MOST_WINDOW_MS}; set only stft.length_ms"
            )
        if self.start:
            first_weights(self, self.design(stft, sample_rate), 0)

    def design(self, stft: Stft, sample_rate: int) -> Design:
        grid = Grid(STEP_MS * round(1000 * stft.length / sample_rate / STEP_MS), sample_rate / 2)
        return Design(grid, self.cues, len(self.stems), self.width, self.depth, self.complex_masks)

    def arrange(self, clips: Sequence[Clip]) -> Corpus:
        takes = SCENES[self.scenes].sort(clips, self.stems)
        listed = [track for take in takes for track in take]
        # A song's mixture is passed over on purpose, while a file that is neither speech nor noise is a mistake.
        used = clips if self.scenes == "songs" else [track.clip for track in listed]
        return Corpus(used, self.stems, takes, [[track.stems, track.kind] for track in listed])

    def fit(self, corpus: Corpus, stft: Stft, sample_rate: int, training: Training) -> MaskNetWeights:
        design = self.design(stft, sample_rate)
        with closing(Store(training.budget_bytes)) as store:
            excerpts = Excerpts(corpus.units, store, training.tick)
            return MaskNetWeights(design, fit_mask_net(self, design, excerpts, sample_rate, training))

    def steps(self, corpus: Corpus, processes: Processes) -> int:
        return len(corpus.units) + self.iterations


def fit_mask_net(
    learner: MaskNetLearner, design: Design, excerpts: Excerpts, sample_rate: int, training: Training
) -> Tensors:
    """The weights, on the CPU. Every process makes its share of the scenes and of each batch."""
    processes, checkpoints, like = training.processes, training.checkpoints, training.like
    remixes, batch = (math.ceil(count / processes.size) for count in (learner.remixes, learner.batch))
    steps, (_, mix, seconds, frames, floor) = math.ceil(remixes * learner.crops / batch), SCENES[learner.scenes]
    done, saved = checkpoints.latest() if checkpoints else (0, {})
    training.history.resume(saved.pop(HISTORY, None))
    weights = {name: value for name, value in saved.items() if "/" not in name}
    weights = weights or {name: x.to(like) for name, x in first_weights(learner, design, training.seed).items()}
    state = {name: saved[name] for name in saved.keys() - weights} or muon.first_state(weights)
    network = MaskNet.holding(design, weights, like.bfloat16() if learner.bfloat16 else like)
    if done:
        log.info("resuming after iteration %d of %d", done, learner.iterations)
    for iteration in range(learner.iterations):
        if iteration >= done:
            rng, errors = np.random.default_rng([training.seed, iteration, processes.rank]), []
            studio = Studio(excerpts, sample_rate, seconds, rng, like)
            examples = [make_example(mix(studio, design.stems), design, sample_rate) for _ in range(remixes)]
            order = np.concatenate([rng.permutation(remixes) for _ in range(learner.crops)])
            for count, chosen in enumerate(np.resize(order, (steps, batch)), iteration * steps + 1):
                progress = (count - 0.5) / (learner.iterations * steps)
                rate = learner.learning_rate * min(1, progress / WARM_UP_SHARE, (1 - progress) / DECAY_SHARE)
                crops = [_crop(examples[index], frames, rng) for index in chosen]
                stacked = Example(*map(torch.stack, zip(*crops, strict=True)))
                error, gradients = learn(network, stacked, learner.compressed_share, floor, training)
                muon.step(weights, gradients, state, rate, count, learner.bfloat16)
                network.load_state_dict(weights)
                errors.append(error)
            training.history.add(-(mean := torch.stack(errors).mean()))
            log.debug("iteration %d: a loss of %.2f dB", iteration + 1, mean)
            if checkpoints:
                checkpoints.save(iteration + 1, weights | state | {HISTORY: training.history.scores()}, Store(0))
        training.tick()
    return {name: value.float().cpu() for name, value in weights.items()}


def learn(
    network: MaskNet, batch: Example, compressed_share: float, floor: float, training: Training
) -> tuple[Tensor, Tensors]:
    """This process's mean loss, and the clipped gradient of all processes."""
    weights, processes = dict(network.named_parameters()), training.processes

    def slope(parts: list[slice]) -> tuple[Tensor, Tensor]:
        errors, gradients = [], []
        for items in parts:
            part = Example(*(values[items] for values in batch))
            with torch.enable_grad():
                each = loss(network(part.cues), part, network.design.grid, compressed_share, floor)
                error = each.sum() / len(batch.cues)
                slopes = torch.autograd.grad(error, list(weights.values()))
            errors.append(error.detach())
            gradients.append(torch.cat([x.flatten() for x in slopes]).to(training.like))
        return add_up(errors), add_up(gradients)

    error, gradient = whole_or_in_blocks(slope, batch.cues, "set a smaller model.width")
    gradient = processes.add_up({"gradient": gradient})["gradient"] / processes.size
    pieces = (gradient / (gradient.norm() / MAX_GRADIENT).clamp_min(1)).split([x.numel() for x in weights.values()])
    return error, {name: piece.view(x.shape) for (name, x), piece in zip(weights.items(), pieces, strict=True)}


def first_weights(learner: MaskNetLearner, design: Design, seed: int) -> Tensors:
    """Random ones, or those of the network to `start` from.

    A stem that this lacks starts as the mean of its others, and a cue that only this has is left out.
    """
    with torch.random.fork_rng([]):
        torch.default_generator.manual_seed(seed)
        drawn = dict(MaskNet(design).state_dict())
    if not learner.start:
        return drawn
    model = load_model(learner.start)
    weights = dict((first := model.part(MaskNetWeights)).weights)
    refusal = ConfigError(f"{learner.start} is of another design; give its width, depth and window, and no other cues")
    if type(first) is not MaskNetWeights or not {*design.cues} <= {*first.design.cues}:
        raise refusal
    planes = weights["inlet.weight"].split([CUES[cue].planes for cue in first.design.cues], 1)
    weights["inlet.weight"] = torch.cat([planes[first.design.cues.index(cue)] for cue in design.cues], 1)
    others = [index for index, stem in enumerate(model.stems) if stem not in learner.stems] or slice(None)
    for name in (name for name in weights if name.startswith("outlet.")):
        rows = weights[name].unflatten(0, (len(model.stems), -1))
        named = dict(zip(model.stems, rows, strict=True))
        weights[name] = torch.cat([named.get(stem, rows[others].mean(0)) for stem in learner.stems])
    if {name: x.shape for name, x in weights.items()} != {name: x.shape for name, x in drawn.items()}:
        raise refusal
    return weights


def _crop(whole: Example, most: int, rng: np.random.Generator) -> Example:
    frames = whole.powers.shape[-2] // SUBFRAMES
    length = min(most, frames)
    return whole.crop(int(rng.integers(frames - length + 1)), length)
