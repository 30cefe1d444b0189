title: "MUSDB18-HQ: the median SDR over each song's seconds, and over the songs"
task: musdb
mixtures: 150
setup: {kind: test}
rows:
  voice:
  four-stems:
