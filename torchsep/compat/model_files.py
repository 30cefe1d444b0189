"""Models as earlier releases saved, pickled and built them: codebooks, a segmenter and a mask network side by side."""

from typing import Any

from torchsep.compat.fields import Keywords, former_field

SONG_STEMS = ("voice", "music")


def migrated(header: dict[str, Any], tensors: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The header and tensors of any format version as those of version 4."""
    if header["format_version"] >= 4:
        return header, tensors
    parts = {str(index): {"kind": book["kind"], "settings": book} for index, book in enumerate(header["codebooks"])}
    for key, kind in (("segmenter", "segmenter"), ("mask_net", "mask-net")):
        if header.get(key):
            parts[key] = {"kind": kind, "settings": header[key]}
    renamed = {
        f"{index}.{name.partition('.')[2]}": tensor
        for index, key in enumerate(parts)
        for name, tensor in tensors.items()
        if name.startswith(f"{key}.")
    }
    return header | {"parts": list(parts.values()), "stems": () if header["codebooks"] else SONG_STEMS}, renamed


def migrated_pickle(state: dict[str, Any]) -> dict[str, Any]:
    if "parts" in state:
        return state
    from torchsep.compat.first_network import restored

    books, weights = state.get("codebooks", state.get("_codebooks", ())), state.get("_mask_net")
    parts = (*books, *filter(None, [state.get("_segmenter"), weights and restored(weights)]))
    kept = {name: state[name] for name in ("name", "kind", "sample_rate", "training")}
    return kept | {"parts": parts, "stems": () if books else SONG_STEMS}


def _set_codebooks(keywords: Keywords, books: Any) -> None:
    keywords["parts"] = tuple(books)


accepting_codebooks = former_field("codebooks", "use parts", None, _set_codebooks)
