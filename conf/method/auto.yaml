# No layers of its own: torchsep.plan.pick_method chooses once the input is known.
needs: two or more channels
good_for: most uses; picks panned, room, array, convolutive or lgm to suit the input
