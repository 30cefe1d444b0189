"""Voice from music (Ozerov 2007), and the classic methods for songs."""
