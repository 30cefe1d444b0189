title: "Ozerov 2007, Figure 6: the number of states"
task: songs
mixtures: 10
setup:
  model: gmm
  states: 32
  training: [sample_rate=11025, stft.length_ms=93, model.iterations=50, model.floor=0.01]
conditions:
  states: [1, 2, 4, 8, 16, 32, 64, 128]
rows:
  general: {method: voice-general}
  adapted, spans found: {method: voice-paper}
  adapted, spans given: {method: voice-paper, spans: true}
claims:
  - {says: More states help adapted models, row: "adapted, spans given", where: {states: 128}, but: {states: 1}}
  - {says: "From 1 to 128 states, general models gain less than 1 dB", row: general, where: {states: 128}, but: {states: 1}, within: 1}
