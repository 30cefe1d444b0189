# No layers of its own: torchsep/pipeline/choice.py chooses once the input is known.
needs: any audio
good_for: most uses; it listens, and picks one of the methods below
