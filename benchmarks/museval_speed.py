"""The SDR that `experiment=musdb` reports, beside museval's: the greatest difference, and the two speeds."""

import harness  # isort: skip

import sys
from importlib import util
from pathlib import Path

import numpy as np
import torch

from torchsep.io.reading import read_audio
from torchsep.metrics.ratios import framewise_sdr


def main() -> int:
    parser = harness.parser(__doc__)
    parser.add_argument("songs", type=Path, help="a folder for each, with voice.flac and music.flac")
    songs = parser.parse_args().songs
    print(harness.describe_machine())
    # Without the rest of its package, which does not load without the ffmpeg program.
    spec = util.spec_from_file_location("metrics", Path(util.find_spec("museval").origin).with_name("metrics.py"))
    spec.loader.exec_module(museval := util.module_from_spec(spec))
    apart, seconds, heard = [], {"torchsep": 0.0, "museval": 0.0}, 0.0
    for folder in sorted(path for path in songs.iterdir() if path.is_dir()):
        (voice, rate), (music, _) = (read_audio(folder / f"{name}.flac") for name in ("voice", "music"))
        truth, found = torch.from_numpy(np.stack([voice, music])), {}
        stems = harness.separate(voice + music, rate, "voice").images.double()
        on_host, on_device = stems.cpu(), truth.to(harness.device)
        calls = {
            "torchsep": lambda a=on_device, b=stems, n=rate: framewise_sdr(a, b, n).cpu().numpy(),
            "museval": lambda a=truth, b=on_host, n=rate: museval.bss_eval(a.mT.numpy(), b.mT.numpy(), n, n)[0],
        }
        kept = {name: lambda name=name, call=call, to=found: to.update({name: call()}) for name, call in calls.items()}
        for name, taken in harness.race(kept, rounds=1).items():
            seconds[name] += taken
        heard += voice.shape[-1] / rate
        assert (np.isnan(found["torchsep"]) == np.isnan(found["museval"])).all()
        apart.append(np.nanmax(abs(found["torchsep"] - found["museval"])))
    row = *seconds.values(), f"{max(apart):.0e}"
    header = "songs", "torchsep (s)", "museval (s)", "largest difference (dB)"
    harness.table("museval", header, {f"{len(apart)}, {heard:.0f} s in all": row})
    return 0 if harness.verdict("dB from museval's SDR", max(apart), at_most=0.01) else 1


if __name__ == "__main__":
    sys.exit(main())
