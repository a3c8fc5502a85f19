"""Build the kernels: each .pyx once, or once per vector path if it uses lanes.

For work on the kernels, ``python setup.py build_ext --inplace`` obeys two variables:
CROSSTALLY_BUILD_KERNELS and CROSSTALLY_BUILD_PATHS, comma-separated names that narrow the build.
"""

import copy
import multiprocessing
import os
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

PACKAGE = "crosstally._kernels"
KERNELS = Path("src/crosstally/_kernels")
SHARED = f"{PACKAGE}._cython"  # Cython's memoryview support, built once for all kernels
HEADERS = sorted(map(str, Path("csrc").glob("*.h")))
LIMITED_API = not sysconfig.get_config_var("Py_GIL_DISABLED")  # one wheel for 3.11 and all later Pythons
# A worker that is not forked would run this file again.
CYTHON_PROCESSES = (os.cpu_count() or 0) if multiprocessing.get_start_method() == "fork" else 0
DIRECTIVES = {
    "language_level": 3,
    "boundscheck": False,
    "wraparound": False,
    "initializedcheck": False,
    "cdivision": True,
    "binding": False,
    "auto_pickle": False,
}
GNU_FLAGS = ["-O3", "-g0", "-fno-math-errno", "-fno-trapping-math", "-fno-wrapv", "-Wno-unused-function"]
PATH_FLAGS = {
    "baseline": [],
    "avx2": ["-DCT_AVX2", "-mavx2", "-mfma"],
    "avx512": ["-DCT_AVX512", "-mavx512f", "-mavx512dq", "-mavx512vl", "-mavx512bw", "-mfma"],
    "neon": ["-DCT_NEON"],
}


def chosen(variable: str, names: list[str]) -> list[str]:
    wanted = os.environ.get(variable)
    return [name for name in names if not wanted or name in wanted.split(",")]


def vector_paths() -> list[str]:
    """The paths to build for the target platform. MSVC has no vector extensions."""
    target = sysconfig.get_platform()
    if target.endswith("x86_64"):
        return ["baseline", "avx2", "avx512"]
    if target.endswith(("aarch64", "arm64")) and not target.startswith("win"):
        return ["baseline", "neon"]
    return ["baseline"]


def extensions() -> list[Extension]:
    """A module per entry, named after its file whatever folder that is in."""
    sources = {"_cython": "build/cython/_cython.c", **{p.stem: str(p) for p in sorted(KERNELS.glob("*/*.pyx"))}}
    names = chosen("CROSSTALLY_BUILD_KERNELS", list(sources))
    modules = [
        Extension(
            f"{PACKAGE}.{name}",
            [sources[name]],
            include_dirs=["csrc"],
            define_macros=[("Py_LIMITED_API", "0x030B0000")] if LIMITED_API else [],
            py_limited_api=LIMITED_API,
        )
        for name in names
    ]
    Path("build/cython").mkdir(parents=True, exist_ok=True)
    built = []
    for module in cythonize(
        modules,
        build_dir="build/cython",
        include_path=[str(KERNELS)],
        compiler_directives=DIRECTIVES,
        shared_utility_qualified_name=SHARED,
        nthreads=CYTHON_PROCESSES,
    ):
        module.depends = HEADERS
        if '#include "lanes.h"' not in Path(module.sources[0]).read_text(encoding="utf-8"):
            built.append(module)
            continue
        for path in chosen("CROSSTALLY_BUILD_PATHS", vector_paths()):
            variant = copy.deepcopy(module)
            variant.name = module.name.replace(PACKAGE, f"{PACKAGE}.{path}")
            variant.extra_compile_args = PATH_FLAGS[path]
            built.append(variant)
    return built


class BuildKernels(build_ext):
    """Compile in parallel, each extension in a folder of its own, since the paths share their sources."""

    def build_extensions(self) -> None:
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            list(pool.map(self.build_apart, self.extensions))

    def build_apart(self, extension: Extension) -> None:
        if self.compiler.compiler_type != "msvc":
            debug = ["-O1", "-g"] if self.debug else []  # with sanitizers, -O3 takes minutes per kernel
            extension.extra_compile_args = GNU_FLAGS + debug + extension.extra_compile_args
        builder = copy.copy(self)
        builder.build_temp = os.path.join(self.build_temp, extension.name)
        builder.build_extension(extension)

    def copy_file(self, infile: str, outfile: str, *args: object, **kwargs: object) -> tuple[str, bool]:
        self.mkpath(os.path.dirname(outfile))
        return super().copy_file(infile, outfile, *args, **kwargs)


setup(
    ext_modules=extensions(),
    cmdclass={"build_ext": BuildKernels},
    options={"bdist_wheel": {"py_limited_api": "cp311"}} if LIMITED_API else {},
)
