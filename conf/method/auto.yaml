# No layers of its own: torchsep.pipeline.request.choose chooses once the input is known.
needs: any audio
good_for: most uses; picks a spatial method for stereo, codebooks for --model, and voice for mono
