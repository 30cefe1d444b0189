needs: a band, mono or stereo
good_for: voice, drums, bass and other
layers:
  - {layer: mask-net, network: band}
