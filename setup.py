"""The optional extension. Everything else about the package is in pyproject.toml."""

import hashlib
import os
import runpy
import shutil
from glob import glob
from importlib.metadata import version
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
                self.compile_once(extension)

    def compile_once(self, extension):
        """The generated C is slow to compile. FCP_BUILD_CACHE names a folder that keeps the results."""
        if not (cache := os.environ.get("FCP_BUILD_CACHE")):
            return super().build_extension(extension)
        built = Path(self.get_ext_fullpath(extension.name))
        flags = [os.environ.get(name) for name in ("CC", "CFLAGS", "CPPFLAGS", "LDFLAGS")]
        inputs = [built.name, version("mypy"), extension.extra_compile_args, flags]
        inputs += [file.read_bytes() for file in sorted(STAGE.rglob("*.[ch]"))]
        kept = Path(cache, hashlib.sha256(repr(inputs).encode()).hexdigest())
        if kept.exists():
            shutil.copy(kept, built)
        else:
            super().build_extension(extension)
            kept.parent.mkdir(parents=True, exist_ok=True)
            Path(shutil.copy(built, kept.with_suffix(f".{os.getpid()}"))).rename(kept)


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
