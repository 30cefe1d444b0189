"""The default models. CREDITS.md says what they were trained on."""

from pathlib import Path

import yaml

COUNTING_FILE, LISTENING = "counting.yaml", "listening"
# The model of each shipped network.
NETWORKS = {"song": "mask-net", "band": "band-net", "speech": "speech-net"}


def model_file(name: str) -> Path:
    return Path(__file__).with_name(f"{name}.safetensors")


def counting_weights() -> dict[str, float]:
    """Of the regression that counts the sources in a room."""
    return dict(yaml.safe_load(Path(__file__).with_name(COUNTING_FILE).read_text("utf-8")))
