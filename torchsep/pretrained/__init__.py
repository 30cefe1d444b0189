"""The default models. CREDITS.md says what they were trained on."""

from pathlib import Path


def model_file(name: str) -> Path:
    return Path(__file__).with_name(f"{name}.safetensors")
