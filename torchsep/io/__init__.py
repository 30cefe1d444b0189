"""Sound files, text files and arrays from users, and writing files safely."""
