title: "Ozerov 2007, Table I on songs with a long instrumental passage: the voice is muted for the first third"
task: songs
mixtures: 10
setup:
  intro: 0.333
  model: gmm
  states: 32
  training: [sample_rate=11025, stft.length_ms=93, model.iterations=50, model.floor=0.01]
conditions:
  spans: [true, false]
rows:
  voice-general:
  voice-paper:
  voice-paper, default segmenter: {method: voice-paper, default_segmenter: true}
  voice-paper, spans by melody: {method: melody-song}
claims:
  - {says: "With a long passage, adapting gains with the spans found", row: voice-paper, against: voice-general, where: {spans: false}}
  - {says: "With a long passage, adapting gains with the default segmenter's spans", row: "voice-paper, default segmenter", against: voice-general, where: {spans: false}}
  - {says: "With a long passage, finding the spans costs the default segmenter less than 3 dB", row: "voice-paper, default segmenter", where: {spans: false}, but: {spans: true}, by: -3}
