# The network for a band's parts. It learns from a folder of stems for each song.
codebooks: [{kind: mask-net, stems: [voice, drums, bass, other]}]
