"""Build the optional extension, with OpenMP where the compiler has it.

CATFIT_OPENMP=0 builds without OpenMP; CATFIT_SANITIZE=1 adds the sanitizers.
"""

import os
import tempfile
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CCompilerError, ExecError, PlatformError

OPENMP_PROBE = "#include <omp.h>\nint main(void) { return omp_get_max_threads() < 1; }\n"
SANITIZERS = ["-O1", "-g", "-fno-wrapv", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]


class BuildKernels(build_ext):
    """Choose flags once the compiler is known."""

    def openmp_flags(self) -> list[str]:
        """The flag that turns OpenMP on, if a program builds with it."""
        if os.environ.get("CATFIT_OPENMP") == "0":
            return []
        with tempfile.TemporaryDirectory() as folder:
            source = Path(folder, "probe.c")
            source.write_text(OPENMP_PROBE)
            try:
                objects = self.compiler.compile([str(source)], folder, extra_postargs=["-fopenmp"])
                self.compiler.link_executable(objects, "probe", folder, extra_postargs=["-fopenmp"])
            except (CCompilerError, ExecError, PlatformError):
                return []
        return ["-fopenmp"]

    def build_extension(self, ext: Extension) -> None:
        """Add the flags of GCC and Clang; other compilers keep their defaults."""
        if self.compiler.compiler_type == "unix":
            shared = self.openmp_flags()
            if os.environ.get("CATFIT_SANITIZE") == "1":
                shared += SANITIZERS
            ext.extra_compile_args = ["-O3", "-g0", "-fno-math-errno", *shared]
            ext.extra_link_args = shared
        super().build_extension(ext)


extensions = cythonize(
    Extension(
        "catfit._core", ["catfit/_core.pyx"], include_dirs=["catfit/kernels"], depends=["catfit/kernels/machine.h"]
    ),
    build_dir="build",
)
for extension in extensions:
    extension.optional = True  # without a compiler, catfit runs on its reference

setup(ext_modules=extensions, cmdclass={"build_ext": BuildKernels})
