"""Fit a GSMM to a recording, and plot its spectra and states: `python plot_codebook.py [FILE]` writes codebook.png."""

import sys

import soundfile
from matplotlib.figure import Figure
from sounds import RATE, sources

from torchsep import functional, models

audio, rate = (sources()[1], RATE) if len(sys.argv) < 2 else soundfile.read(sys.argv[1])
signal = audio.mean(1) if audio.ndim > 1 else audio
power = functional.stft(signal, length=1024, window="hann").abs().square()  # (frame, freq)
model = models.GSMM.fit(power, states=4, noise=1e-3 * power.mean())
print(model, f"\nlog-likelihood per point: {model.history[0]:.2f} at first, {model.history[-1]:.2f} at last")

figure = Figure(figsize=(9, 6), layout="constrained")
top, bottom = figure.subplots(2)
top.plot([rate / 1024 * k for k in range(power.shape[-1])], 10 * model.spectra.log10().T, linewidth=0.8)
top.set(xlabel="Hz", ylabel="dB", title="The states' spectra")
bottom.imshow(model.responsibilities.T, aspect="auto", origin="lower", interpolation="none", cmap="Greys")
bottom.set(xlabel="frame", ylabel="state", yticks=range(4), title="Which state explains each frame")
figure.savefig("codebook.png")
