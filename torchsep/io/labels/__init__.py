"""Files that say what sounds when: tables, NIST's formats, subtitles and Praat's TextGrids."""
