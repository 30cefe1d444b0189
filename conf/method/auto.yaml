# No layers of its own: torchsep/pipeline/choice.py chooses once the input is known.
needs: any audio
good_for: most uses; listens, then picks voice for a song, meeting for a conversation, a spatial method for a room or a panned mix, or codebooks for --model
