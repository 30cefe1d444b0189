"""What a recording is: features of its sound and of its positions, and a small classifier over them."""
