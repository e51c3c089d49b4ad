"""The optional extension. Everything else about the package is in pyproject.toml."""

import runpy
import shutil
from glob import glob
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

NATIVE = "fcprouterd/native"
STAGE = Path("build/mypyc")
FLAGS = ["-O2", "-g0", "-ffp-contract=off", "-fvisibility=hidden", "-fstack-protector-strong"]


class Build(build_ext):
    def build_extension(self, extension):
        """mypyc runs only once the hand-written C has shown that there is a compiler."""
        if extension is twins:
            super().build_extension(extension)
        elif Path(self.get_ext_fullpath(twins.name)).exists():
            for generated in translated():
                extension.sources, extension.depends = generated.sources, generated.depends
                extension.include_dirs = generated.include_dirs
                super().build_extension(extension)


def translated():
    from mypyc.build import mypycify

    shutil.rmtree(STAGE, ignore_errors=True)
    STAGE.mkdir(parents=True)
    source = STAGE / "_compiled.py"
    source.write_text(runpy.run_path(f"{NATIVE}/sources.py")["joined"]())
    checks = [
        "--config-file=",
        "--follow-imports=silent",
        "--ignore-missing-imports",
        "--cache-dir=/dev/null",
    ]
    return mypycify([*checks, "--no-site-packages", str(source)], target_dir=str(STAGE))


# With no compiler or headers, the pure Python path runs.
twins = Extension(
    "fcprouterd.native._native",
    sources=sorted(glob(f"{NATIVE}/*.c")),
    depends=sorted(glob(f"{NATIVE}/*.h")),
    libraries=["crypto"],
    extra_compile_args=FLAGS,
    optional=True,
)
compiled = Extension("fcprouterd.native._compiled", [], extra_compile_args=[*FLAGS, "-w"], optional=True)
setup(ext_modules=[twins, compiled], cmdclass={"build_ext": Build})
