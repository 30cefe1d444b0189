"""The released name of `python -m torchsep.experiments.networks DATA WORK OUTPUT --only song`."""

from torchsep.experiments.networks.rebuild import main

if __name__ == "__main__":
    main(["song"])
