"""Files other than sound: text as people save it, and safe writing."""
