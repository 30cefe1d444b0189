title: "Ozerov 2007, Figure 5: vocal/non-vocal segmentation"
task: detection
mixtures: 22
rows:
  frames: {method: segment, model: segmenter, overrides: [segment.block_ms=0]}
  blocks: {method: segment, model: segmenter}
  blocks, default model: {method: segment}
  melody:
claims:
  - {says: Frames make more errors than blocks, row: frames, against: blocks}
