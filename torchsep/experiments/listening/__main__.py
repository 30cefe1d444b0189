from torchsep.experiments.listening.rebuild import main

if __name__ == "__main__":
    main()
