"""The corpus and the command behind the voice model that ships with torchsep."""
