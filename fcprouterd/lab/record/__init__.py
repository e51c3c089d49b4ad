"""A lab as data: what to build, whether this machine can, what is built, and where its files are."""
