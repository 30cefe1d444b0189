import mir_eval.separation as peer
import numpy as np
import pytest
import soundfile
import torch
from scipy.signal import lfilter

from torchsep import InputError, metrics


def separated(sources, channels, seed=0, samples=6000):
    """References, and shuffled estimates with a filter, leakage and noise in them."""
    rng = np.random.default_rng(seed)
    truth = lfilter([1], [1, -0.8], rng.standard_normal((sources, channels, samples)))
    guess = (
        lfilter([0.9, 0.2], [1], truth) + 0.15 * np.roll(truth, (1, 3), (0, 2)) + 0.2 * rng.standard_normal(truth.shape)
    )
    return truth, np.roll(guess, 1, 0)


def assert_agree(ours, theirs):
    for mine, other in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(mine, other, atol=0.01, rtol=0)


@pytest.mark.parametrize("reorder", [True, False])
def test_sources_agree_with_mir_eval(reorder):
    truth, guess = (array[:, 0] for array in separated(3, 1))
    assert_agree(metrics.bss_eval_sources(truth, guess, reorder=reorder), peer.bss_eval_sources(truth, guess, reorder))


@pytest.mark.parametrize("reorder", [True, False])
def test_images_agree_with_mir_eval(reorder):
    truth, guess = separated(2, 2)
    theirs = peer.bss_eval_images(truth.swapaxes(1, 2), guess.swapaxes(1, 2), reorder)
    assert_agree(metrics.bss_eval_images(truth, guess, reorder=reorder), theirs)


def test_real_panned_images_agree_with_mir_eval(data):
    import torchsep

    folder = data / "sisec/dev1_wdrums_inst"
    truth = np.stack([soundfile.read(folder / f"img_{n}.flac", 48000)[0].T for n in (3, 2, 1)])
    guess = torchsep.separate(truth.sum(0), 16000, "lgm", n_sources=3).images.double().numpy()
    theirs = peer.bss_eval_images(truth.swapaxes(1, 2), guess.swapaxes(1, 2), compute_permutation=False)
    assert_agree(metrics.bss_eval_images(truth, guess), theirs)


def test_exactly_proportional_channels_score_as_their_mono_source():
    truth, guess = separated(2, 1)
    gains = np.array([[0.6], [0.8]])
    assert_agree(metrics.bss_eval_images(truth * gains, guess * gains), metrics.bss_eval_images(truth, guess))


def test_a_silent_reference_is_undefined_and_leaves_the_rest_alone():
    truth, guess = separated(2, 1)
    hiss = 1e-3 * np.random.default_rng(1).standard_normal(truth[:1].shape)
    scores = metrics.bss_eval_images(np.concatenate([0 * hiss, truth]), np.concatenate([guess, hiss]))
    assert all(score[0].isnan() for score in scores[:4])
    assert scores.order[0] == 2
    assert_agree([score[1:] for score in scores], metrics.bss_eval_images(truth, guess))


def test_a_lone_audible_reference_finds_its_estimate():
    truth, guess = (array[:, 0] for array in separated(2, 1))
    truth[1] = 0
    scores = metrics.bss_eval_sources(truth, guess)
    assert scores.order.tolist() == [1, 0]
    assert scores.sdr[0] > 10
    assert scores.sdr[1].isnan()


def test_a_silent_estimate_scores_zero_as_an_image():
    truth, guess = separated(2, 1)
    guess[0] = 0
    assert metrics.bss_eval_images(truth, guess).sdr[1] == 0


def test_level_does_not_matter_and_a_batch_equals_its_items():
    first, second = separated(2, 1), separated(2, 1, seed=1)
    together = metrics.bss_eval_images(*(np.stack([1e-6 * a, b]) for a, b in zip(first, second, strict=True)))
    for index, item in enumerate((first, second)):
        assert_agree([score[index] for score in together], metrics.bss_eval_images(*item))


def test_si_sdr_and_nsdr_equal_their_equations():
    def eq_23(e, s):
        return 10 * np.log10((e @ s) ** 2 / ((e @ e) * (s @ s) - (e @ s) ** 2))

    truth, guess = (array[:, 0] for array in separated(2, 1))
    guess, mixture = guess[::-1], truth.sum(0)
    wanted = np.array([eq_23(e, s) for e, s in zip(guess, truth, strict=True)])
    np.testing.assert_allclose(metrics.si_sdr(truth, 7 * guess), wanted)
    np.testing.assert_allclose(metrics.nsdr(truth, guess, mixture), wanted - [eq_23(mixture, s) for s in truth])
    assert metrics.si_sdr(torch.zeros(9), torch.ones(9)).isnan()


@pytest.mark.parametrize("score", [metrics.si_sdr, metrics.bss_eval_sources, metrics.bss_eval_images])
def test_mismatched_shapes_are_refused(score):
    with pytest.raises(InputError, match="must match"):
        score(np.ones((2, 1, 900)), np.ones((2, 1, 901)))


@pytest.mark.parametrize("shape", [(8000, 2), (8000, 1), (3, 8000, 2)])
def test_a_transposed_array_is_noticed(shape):
    wrong = np.random.default_rng(0).standard_normal(shape)
    right = wrong.swapaxes(-1, -2)
    for score, signals in (
        (metrics.si_sdr, (wrong, wrong)),
        (metrics.si_sdr, (right, wrong)),
        (metrics.nsdr, (right, right, wrong)),
    ):
        with pytest.raises(InputError, match="transpose it"):
            score(*signals)
