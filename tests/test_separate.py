import numpy as np
import pytest
import soundfile
import torch
from helpers import QUICK, RATE, assert_rises, band, pan, sdr

import torchsep
from torchsep import ConfigError, InputError
from torchsep.config.catalogue import builtin_methods
from torchsep.config.settings import StftOptions

GAINS = pan(15, 45, 75)
IMAGES = band(GAINS)
MIXTURE = IMAGES.sum(0)
EVERY_LAYER = "duet-lgm-mnmf-nmf-gmm-gsmm"
ROOM_LAYERS = "ild-ipd-mnmf-full-rank-lgm-nmf"
BOTH = pytest.mark.parametrize("method", ["panned", EVERY_LAYER, ROOM_LAYERS])
# Tables 3 and 4 of Arberet 2012.
PAPER = """duet lgm lgm-gmm lgm-gsmm lgm-gmm-gmm lgm-gsmm-gmm lgm-gsmm-gsmm lgm-nmf lgm-nmf-nmf lgm-nmf-gmm lgm-mnmf
lgm-mnmf-gmm lgm-mnmf-gsmm lgm-mnmf-nmf duet-mnmf duet-mnmf-gmm duet-mnmf-gsmm duet-mnmf-gsmm-gsmm lgm-mnmf-gsmm-gsmm"""


def quick(audio, method="auto", overrides=(), **given):
    return torchsep.separate(audio, RATE, method, overrides=[*QUICK, *overrides], **given)


def assert_sums_to(result, audio):
    assert result.images.isfinite().all()
    assert result.variance.isfinite().all()
    assert all(history.isfinite().all() for history in result.log_likelihoods.values())
    np.testing.assert_allclose(result.images.sum(-3).cpu(), audio, rtol=0, atol=2e-6 * abs(audio).max())


def delayed(images, delays):
    """The images with the right channel late, and the responses that say so."""
    late = np.stack(
        [[image[0], np.pad(image[1], (d, 0))[: image.shape[1]]] for image, d in zip(images, delays, strict=True)]
    )
    turn = np.exp(-1j * np.outer(delays, np.linspace(0, np.pi, 513)))
    return late, GAINS[..., None] * np.stack([np.ones_like(turn), turn])


@pytest.mark.parametrize("method", PAPER.split())
def test_every_stack_of_the_paper_separates(method):
    assert method in builtin_methods()
    overrides = ["mnmf.iterations=20"] if "mnmf" in method else []
    result = torchsep.separate(MIXTURE, RATE, method, mixing=GAINS, overrides=overrides)
    assert result.method == method
    assert list(result.log_likelihoods) == [f"{index}.{kind}" for index, kind in enumerate(method.split("-"))]
    assert_sums_to(result, MIXTURE)
    assert sdr(IMAGES, result.images).mean() > (10 if method == "duet" else 12)


def test_auto_is_blind_left_to_right_and_better_than_lgm():
    result = torchsep.separate(MIXTURE, RATE, n_sources=3)
    assert (result.method, result.names) == ("panned", ["source_1", "source_2", "source_3"])
    np.testing.assert_allclose(result.mixing.cpu(), GAINS, atol=0.01)
    baseline = torchsep.separate(MIXTURE, RATE, "lgm", mixing=GAINS)
    assert sdr(IMAGES, result.images).mean() > sdr(IMAGES, baseline.images).mean() + 3


def test_a_real_recording_is_separated(data):
    folder = data / "sisec/dev1_wdrums_inst"
    mixture, rate = soundfile.read(folder / "mix.flac")
    images = np.stack([soundfile.read(folder / f"img_{n}.flac")[0].T for n in (3, 2, 1)])
    assert sdr(images, torchsep.separate(mixture.T, rate, n_sources=3).images).min() > 14


@pytest.mark.parametrize("evidence", ["posterior", "likelihood"])
def test_every_layers_likelihood_rises(evidence):
    overrides = [
        "dtype=float64",
        "mnmf.iterations=30",
        *(f"{kind}.evidence={evidence}" for kind in ("nmf", "gmm", "gsmm")),
    ]
    result = torchsep.separate(MIXTURE, RATE, "lgm-mnmf-nmf-gmm-gsmm", mixing=GAINS, overrides=overrides)
    assert result.images.dtype == result.variance.dtype == torch.float64
    assert [len(history) for history in result.log_likelihoods.values()] == [30, 30, 40, 40, 40]
    for history in result.log_likelihoods.values():
        assert_rises(history)
    assert sdr(IMAGES, result.images).mean() > 12


def test_the_variance_is_in_the_units_of_the_error():
    result = torchsep.separate(50 * MIXTURE, RATE, "lgm-nmf", mixing=GAINS)
    error = StftOptions().at(RATE).analyse(result.images.cpu() - torch.from_numpy(50 * IMAGES)).abs().square().sum(1)
    assert result.variance.shape == error.shape
    assert 0.1 < result.variance.sum().item() / error.sum() < 10


def test_mixing_sets_the_order_at_any_scale():
    order = [2, 0, 1]
    plain = quick(MIXTURE, mixing=GAINS, overrides=["dtype=float64"])
    shuffled = quick(MIXTURE, mixing=(GAINS[:, order] * [1e-5, -3, 1e4]).tolist(), overrides=["dtype=float64"])
    torch.testing.assert_close(shuffled.images, plain.images[order], rtol=0, atol=1e-5)


@pytest.mark.parametrize(("method", "stride"), [("auto", 1), ("auto", 4), ("lgm-gsmm", 1), ("panned", 1)])
def test_a_mixing_may_be_given_per_frequency(method, stride):
    images, responses = delayed(IMAGES, [6, 0, 3])
    result = torchsep.separate(images.sum(0), RATE, method, mixing=responses[..., ::stride])
    assert result.method == method.replace("auto", "convolutive")
    assert_sums_to(result, images.sum(0))
    assert sdr(images, result.images).mean() > 15


@pytest.mark.parametrize(("channels", "sources", "least"), [(2, 1, 60), (2, 2, 35), (4, 3, 35), (3, 4, 15)])
def test_any_number_of_channels_and_sources(channels, sources, least):
    centres = np.linspace(0, channels - 1, sources)
    images = band(np.exp(-((np.arange(channels)[:, None] - centres) ** 2)))
    result = torchsep.separate(images.sum(0), RATE, n_sources=sources)
    assert_sums_to(result, images.sum(0))
    assert sdr(images, result.images).min() > least


@BOTH
@pytest.mark.parametrize("given", [{"mixing": GAINS}, {"n_sources": 3}, {"mixing": delayed(IMAGES, [6, 0, 3])[1]}])
@pytest.mark.parametrize("kind", ["silence", "gap", "silent left", "silent right", "click", "offset", "inverted"])
def test_awkward_audio_gives_finite_stems_that_sum_to_it(method, given, kind):
    time = np.arange(MIXTURE.shape[1])
    audio = {
        "silence": 0 * MIXTURE,
        "gap": MIXTURE * (abs(time - 8000) > 5000),
        "silent left": MIXTURE * [[0], [1]],
        "silent right": MIXTURE * [[1], [0]],
        "click": GAINS[:, :1] * (time == 5000),
        "offset": 1e-3 * MIXTURE + [[1], [0.5]],
        "inverted": MIXTURE[:1] * [[1], [-1]],
    }[kind]
    if "n_sources" in given and kind in ("silent left", "silent right", "click", "inverted"):
        with pytest.raises(InputError, match="mono saved as stereo"):
            quick(audio, method, **given)
        # As one item of a batch, it does reach the layers.
        audio = np.stack([audio, MIXTURE])
    result = quick(audio, method, **given)
    assert_sums_to(result, audio)
    assert result.images.abs().max() <= 10 * abs(audio).max()


@BOTH
@pytest.mark.parametrize("level", [1e-6, 32768])
def test_level_does_not_matter(method, level):
    audio = (level * MIXTURE).astype(np.float32)
    result = quick(audio, method, n_sources=3)
    assert_sums_to(result, audio)
    if method != ROOM_LAYERS:  # float32 rounding can tip a bin to another restart; float64 below covers that stack
        assert sdr(quick(MIXTURE, method, n_sources=3).images.cpu().numpy(), result.images / level).min() > 40
    plain, scaled = (quick(gain * MIXTURE, method, ["dtype=float64"], n_sources=3).images for gain in (1, level))
    assert (scaled / level - plain).norm() < 1e-4 * plain.norm()


@BOTH
def test_a_batch_equals_its_items(method):
    items = [MIXTURE, 100 * band(pan(0, 30, 80), seed=1).sum(0), 0 * MIXTURE]
    together = quick(np.stack(items), method, ["dtype=float64"], n_sources=3)
    for index, item in enumerate(items):
        alone = quick(item, method, ["dtype=float64"], n_sources=3)
        torch.testing.assert_close(together.images[index], alone.images, rtol=0, atol=1e-5)
        torch.testing.assert_close(together.mixing[index], alone.mixing)
        torch.testing.assert_close(
            {key: value[index] for key, value in together.log_likelihoods.items()}, alone.log_likelihoods
        )


def test_the_seed_decides_and_global_state_is_untouched():
    state = torch.random.get_rng_state()
    first, again, other = (quick(MIXTURE, mixing=GAINS, overrides=[f"seed={seed}"]).images for seed in (1, 1, 2))
    assert torch.equal(first, again)
    assert not torch.equal(first, other)
    assert torch.equal(state, torch.random.get_rng_state())


@pytest.mark.parametrize(
    "make", [torch.tensor, lambda a: torch.tensor(a, requires_grad=True), lambda a: (a * 1e4).astype(">i2")[:, ::-1]]
)
def test_separate_takes_arrays_and_tensors_without_changing_them(make):
    audio = make(MIXTURE)
    before = np.array(audio.tolist())
    assert_sums_to(quick(audio, mixing=GAINS), before)
    np.testing.assert_array_equal(audio.tolist(), before)


@pytest.mark.parametrize(
    ("audio", "given", "error", "message"),
    [
        (MIXTURE[[0, 0]], {"n_sources": 3}, InputError, "identical"),
        (np.stack([MIXTURE, MIXTURE[[0, 0]]]), {"mixing": GAINS}, InputError, "identical"),
        (MIXTURE[0], {"n_sources": 3}, InputError, "one channel"),
        (np.where(MIXTURE > 0.3, np.nan, MIXTURE), {"n_sources": 3}, InputError, "NaN"),
        (MIXTURE.T, {"n_sources": 3}, InputError, "transpose"),
        (MIXTURE.T[None], {"n_sources": 3}, InputError, "transpose"),
        (MIXTURE[:, :0], {"n_sources": 3}, InputError, "empty"),
        (MIXTURE[:, :500], {"n_sources": 3}, InputError, "too short"),
        ("song.wav", {"n_sources": 3}, InputError, "array of numbers"),
        (MIXTURE, {"mixing": GAINS.T}, InputError, r"\(3, 2\).*transpose"),
        (MIXTURE, {"mixing": np.ones(2)}, InputError, "shape"),
        (MIXTURE, {"mixing": np.ones((2, 3, 100))}, InputError, "100 frequency bins; give 513"),
        (MIXTURE, {"mixing": GAINS * [1, 0, 1]}, InputError, "column 2"),
        (MIXTURE, {"mixing": GAINS * np.inf}, InputError, "infinite"),
        (MIXTURE, {"mixing": GAINS, "n_sources": 4}, ConfigError, "3 columns"),
        (MIXTURE, {"n_sources": 0}, ConfigError, "from 1 to"),
        (MIXTURE, {"n_sources": 3, "device": "tpu"}, ConfigError, "device must be"),
        (MIXTURE, {"n_sources": 3, "device": "cuda:99"}, ConfigError, "CUDA devices"),
        (MIXTURE, {"n_sources": 3, "overrides": "seed=1"}, ConfigError, "list of"),
    ],
)
def test_bad_input_names_its_cause(audio, given, error, message):
    with pytest.raises(error, match=message):
        torchsep.separate(audio, RATE, **given)
