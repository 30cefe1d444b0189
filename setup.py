"""Builds the C++ kernels. Where that fails, the install goes on without them, unless TORCHSEP_STRICT_BUILD is set."""

import os
from pathlib import Path

from setuptools import Extension, setup

FOLDER = Path("torchsep/kernels/fused/cpp")
STRICT = bool(os.environ.get("TORCHSEP_STRICT_BUILD"))
FLAGS = ["-std=c++17", "-O2", "-g0", "-ffp-contract=fast", "-fno-math-errno", "-ftree-vectorize", "-fvisibility=hidden"]

setup(
    ext_modules=[
        Extension(
            "torchsep.kernels.fused._native",
            sources=sorted(path.as_posix() for path in FOLDER.glob("*.cpp")),
            depends=sorted(path.as_posix() for path in FOLDER.glob("*.hpp")),
            define_macros=[("Py_LIMITED_API", "0x030B0000")],
            extra_compile_args=[*FLAGS, "-pthread", *["-Wall", "-Wextra", "-Werror"] * STRICT],
            extra_link_args=["-pthread"],
            py_limited_api=True,
            optional=not STRICT,
        )
    ],
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
