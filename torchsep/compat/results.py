"""Results as earlier releases had them."""

from collections.abc import Mapping
from typing import Any

from torchsep.compat.fields import deprecated

_ROOM = {"0.ild-ipd/wpe": "0.wpe", "0.ild-ipd": "1.ild-ipd", "1.fusion": "3.fusion", "3.fusion": "5.fusion"}
# For each default method, how its released keys start, and how they start today.
MOVED_KEYS = {"room": _ROOM, "array": _ROOM, "voice": {"1.song": "2.song"}}


def with_released_keys(method: str, fields: dict[str, Any]) -> dict[str, Any]:
    """The fields of a `Separation`."""
    if method not in MOVED_KEYS:
        return fields
    empty = fields["images"].new_zeros(*fields["images"].shape[:-3], 0)
    return fields | {
        "log_likelihoods": ByLayer(fields["log_likelihoods"], method, empty),
        "models": ByLayer(fields["models"], method),
        "block_models": {times: ByLayer(models, method) for times, models in fields["block_models"].items()},
    }


def views_of_the_voice(
    spans: list[dict[str, Any]], activity: Mapping[str, Any], reported: list[str], batched: bool
) -> dict[str, Any]:
    """`vocal_spans` and `vocal_scores`, from each item's spans. A user's layer may report a voice that is no stem."""
    if "voice" not in reported:
        return {"vocal_spans": None, "vocal_scores": None}
    sung = [item["voice"] for item in spans]
    return {"vocal_spans": sung if batched else sung[0], "vocal_scores": activity["voice"]}


def migrated_pickle(state: dict[str, Any]) -> dict[str, Any]:
    """A pickled result knew of no spans but the voice's, and has none for its other stems."""
    if "spans" in state:
        return state
    sung, scores = state.get("vocal_spans"), state.get("vocal_scores")
    reported = ["voice"] * (sung is not None)
    spans: Any = dict.fromkeys(reported, sung)
    if state["images"].ndim > 3:
        spans = [dict.fromkeys(reported, item) for item in sung or [None] * len(state["images"])]
    return state | {"spans": spans, "activity": dict.fromkeys(reported, scores), "reported": reported}


class ByLayer(dict[str, Any]):
    """`log_likelihoods` or `models`. It also answers to the keys that a default stack had when it was released."""

    def __init__(self, values: Mapping[str, Any], method: str = "", empty: Any = None) -> None:
        super().__init__(values)
        self._method, self._empty = method, empty

    def __missing__(self, key: Any) -> Any:
        if (today := self._today(key)) is not None:
            deprecated(f"the key {key!r} of method {self._method}", f"use {today!r}")
            return self[today]
        if self._was_passed_over(key):
            deprecated(f"the key {key!r} of method {self._method}", "a layer that is passed over has no key")
            return self._empty
        raise KeyError(key)

    def __contains__(self, key: object) -> bool:
        return super().__contains__(key) or self._today(key) is not None or self._was_passed_over(key)

    def get(self, key: Any, default: Any = None) -> Any:
        return self[key] if key in self else default  # noqa: SIM401

    def __reduce__(self) -> tuple[Any, ...]:
        return ByLayer, (dict(self), self._method, self._empty)

    def _today(self, key: object) -> str | None:
        if not isinstance(key, str):
            return None
        run, label = ("excerpts/", key.removeprefix("excerpts/")) if key.startswith("excerpts/") else ("", key)
        moves = MOVED_KEYS.get(self._method, {})
        moved = (run + new + label.removeprefix(old) for old, new in moves.items() if label.startswith(old))
        return next(filter(super().__contains__, moved), None)

    def _was_passed_over(self, key: object) -> bool:
        return (self._method, key) == ("voice", "1.song") and self._empty is not None
