needs: speech in noise, on any number of channels
good_for: a clean voice, and its background
layers:
  - {layer: mask-net, network: speech}
  - {layer: leave}
