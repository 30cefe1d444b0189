"""What people come for, and the command for each."""

JOBS = {
    "a song: karaoke, or the voice alone": "song.mp3 --remix voice=off",
    "a band: voice, drums, bass and other": "song.mp3 method=four-stems",
    "noisy speech: denoise it": "interview.wav method=speech",
    "a podcast: take out microphone bleed": "host.wav guest.wav method=close-mics",
    "a meeting: diarisation, a stem each": "meeting.wav method=meeting",
    "a film: clearer dialogue": "film.mkv --remix voice=0,rest=-12",
}


def described() -> str:
    rows = [f"  {job:<38}{words}" for job, words in JOBS.items()]
    return "\n".join([f"{'for':<40}run `torchsep separate` with", *rows])
