from torchsep.experiments.networks.rebuild import main

if __name__ == "__main__":
    main()
