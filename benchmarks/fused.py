"""Each fused form against its torch form at equal threads, on 10 s of three sources with 8 states or components."""

import harness  # isort: skip

import sys
from collections.abc import Callable
from functools import partial

import torch

from torchsep.kernels import fused
from torchsep.kernels.fused.samples import Sample

# The least gain of the steps that are mostly matrix products or FFTs, which torch does well too.
LEAST = {
    **dict.fromkeys(("kl_step", "activation_step", "dictionary_statistics", "noisy_step", "filtered_signals"), 1.6),
    **dict.fromkeys(("basis_slopes", "clean_statistics", "member_sums", "windowed_spectra", "overlap_add"), 1.2),
    **dict.fromkeys(("row_factor_step", "correlation", "neighbour_sum"), 2),
    "centre_products": 1,
}


def unfused(name: str) -> Callable[..., object]:
    def call(*arguments: object) -> object:
        with fused.choosing("torch"):
            return fused.TORCH_FORMS[name](*arguments)

    return call


def main() -> int:
    parser = harness.parser(__doc__)
    parser.add_argument("--rank", type=int, default=8, help="states or components")
    parser.add_argument("--threads", type=int, nargs="+", default=[1, 2])
    arguments, met = parser.parse_args(), []
    device = harness.device
    if not (forms := fused.forms_for(torch.empty(0, device=device))):
        sys.exit("no fused form is in use; `torchsep info` says why")
    print(harness.describe_machine())
    sample = Sample((), 3, 160, 1025, arguments.rank, device=device)
    rows = {}
    for name, form in forms.FORMS.items():
        given, rows[name] = sample.arguments(name), []
        for threads in arguments.threads:
            torch.set_num_threads(threads)
            contenders = {"fused": partial(form, *given), "torch": partial(unfused(name), *given)}
            seconds = harness.race(contenders, rounds=3, repeats=30, timeout=0.1)
            label = f"{name}, {1e3 * seconds['fused']:.2f} ms with threads={threads}: times its torch form"
            met.append(harness.verdict(label, seconds["torch"] / seconds["fused"], at_least=LEAST.get(name, 2.4)))
            rows[name].append(f"{seconds['torch'] / seconds['fused']:.1f}")
    harness.table("fused", ["kernel", *(f"{count} thread{'s' * (count > 1)}" for count in arguments.threads)], rows)
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
