needs: a band, mono or stereo
good_for: voice, drums, bass and other
layers:
  - {layer: mask-net, network: band}
  - {layer: stereo, rounds: 3, iterations: 2, share: 0.7}
