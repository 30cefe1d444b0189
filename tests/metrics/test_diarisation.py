import numpy as np
import pytest
from pyannote.core import Annotation, Segment, Timeline
from pyannote.metrics.diarization import DiarizationErrorRate

from torchsep import InputError
from torchsep.metrics import diarisation_error


def random_turns(rng, talkers):
    return {f"t{n}": np.sort(rng.uniform(0, 60, 12)).reshape(-1, 2).tolist() for n in range(talkers)}


def annotation(turns):
    made = Annotation()
    for name, spans in turns.items():
        for start, end in spans:
            made[Segment(start, end), name] = name
    return made


@pytest.mark.parametrize("collar", [0, 0.25])
@pytest.mark.parametrize(("said", "true"), [(3, 3), (1, 4), (5, 2), (0, 2)])
def test_the_diarisation_error_equals_pyannotes(said, true, collar):
    rng = np.random.default_rng(said)
    found, truth = random_turns(rng, said), random_turns(rng, true)
    metric = DiarizationErrorRate(collar=2 * collar)
    parts = metric(annotation(truth), annotation(found), uem=Timeline([Segment(0, 60)]), detailed=True)
    wanted = [parts[name] / parts["total"] for name in ("missed detection", "false alarm", "confusion")]
    np.testing.assert_allclose(diarisation_error(found, truth, collar), [sum(wanted), *wanted], atol=1e-6)


def test_names_do_not_matter_and_a_talker_does_not_overlap_themself():
    assert diarisation_error({"x": [(0, 3), (2, 5)]}, {"ann": [(0, 5)]}, 0).rate == 0


@pytest.mark.parametrize(
    ("found", "truth", "message"),
    [
        ([(0, 1)], {"a": [(0, 5)]}, "must map names"),
        ({"a": [(2, 1)]}, {"a": [(0, 5)]}, "ends before"),
        ({}, {}, "no speech"),
    ],
)
def test_spans_that_cannot_be_scored_are_refused(found, truth, message):
    with pytest.raises(InputError, match=message):
        diarisation_error(found, truth)
