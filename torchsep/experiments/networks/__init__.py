"""The corpora and the command behind the networks that ship with torchsep."""
