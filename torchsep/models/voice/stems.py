"""The stems of a song."""

VOICE, MUSIC = VOICE_AND_MUSIC = ("voice", "music")
