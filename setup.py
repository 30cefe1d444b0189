"""Builds the C++ kernels. Where that fails, the install goes on without them, unless TORCHSEP_STRICT_BUILD is set."""

import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

FOLDER = Path("torchsep/kernels/fused/cpp")
STRICT = bool(os.environ.get("TORCHSEP_STRICT_BUILD"))
FLAGS = ["-std=c++17", "-O2", "-g0", "-ffp-contract=fast", "-fno-math-errno", "-ftree-vectorize", "-fvisibility=hidden"]


class ParallelBuild(build_ext):
    """Compiles the sources at once. setuptools does that only for several extensions."""

    def build_extension(self, extension):
        serially = self.compiler.compile

        def at_once(sources, **options):
            with ThreadPoolExecutor(os.cpu_count()) as pool:
                return [name for names in pool.map(lambda x: serially([x], **options), sources) for name in names]

        self.compiler.compile = at_once
        super().build_extension(extension)


setup(
    cmdclass={"build_ext": ParallelBuild},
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
