needs: a palettes model
good_for: any stems that you have recordings of
layers: [palettes]
