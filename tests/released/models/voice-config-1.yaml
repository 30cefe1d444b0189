seed: 0
device: auto
dtype: float32
compile: auto
progress: auto
band_hz: auto
block_seconds: auto
stft:
  window: sine
  length_ms: 128
  overlap: 0.5
method:
  name: voice
  layers:
  - layer: melody
    threshold: 4.7
    gate: true
    windows:
    - 1
    - 2
    rank: 20
    iterations: 6
  - layer: song
    codebook: -1
    overlap: null
    estimator: mmse
    temperature: 15
    hmm: false
    rounds: 0
    filters:
    - true
    - false
    gains:
    - true
    - false
    exact_states: 65536
    sweeps: 10
    learn_from: estimate
    relevance: 0.0
    states: 32
    iterations: 5
    mute: true
    share: 0.2
  - layer: stereo
    rounds: 2
    iterations: 3
run:
  files:
  - voice.wav
  - music.wav
  input: file:///song.wav
  request: c8ecf5c0c9a356ec23a191c19dc2ab7ff6d4a266e8573849a68537c76a0b9049
  gain: 1.0
  labels: d310b02088a5e9a9257eda0bf0a5b050314e045cd2542db4a5091eff7e0ed7ed
