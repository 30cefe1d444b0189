# No layers of its own: torchsep.plan.pick_method chooses once the input is known.
needs: stereo or more; --sources or --mixing
good_for: most uses; picks panned, convolutive or lgm to suit the input
