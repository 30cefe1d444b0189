"""What each kind of sound file says of its own length, which decoders do not check, and the bytes of its tags."""
