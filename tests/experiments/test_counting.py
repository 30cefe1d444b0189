import numpy as np
import yaml

from torchsep.experiments import counting
from torchsep.pretrained import counting_weights


def test_the_fit_recovers_the_weights_that_made_the_counts():
    rng, scenes = np.random.default_rng(0), []
    for _ in range(1500):
        rows = []
        while not rows or rng.random() < 1 / (1 + np.exp(1 - 3 * rows[-1]["sign"])):
            shared = {"sign": rng.standard_normal(), "count": len(rows) + 2, "bias": 1}
            rows.append(shared | {f"array {name}": 0 for name in shared})
        scenes.append({"count": len(rows), "channels": 2, "features": rows})
    weights = counting.fit(scenes)
    np.testing.assert_allclose([weights["sign"], weights["count"], weights["bias"]], [3, 0, -1], atol=0.5)
    assert counting.accuracy(scenes, weights)[2] > counting.accuracy(scenes, weights | {"sign": 0})[2]


def test_the_command_writes_the_weights_that_counting_reads(data, tmp_path):
    counting.rebuild(data, tmp_path / "work", tmp_path, scenes=3)
    assert yaml.safe_load((tmp_path / "counting.yaml").read_text()).keys() == counting_weights().keys()
