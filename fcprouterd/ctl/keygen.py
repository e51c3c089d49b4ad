"""fcpctl keygen and pubkey."""

from __future__ import annotations

import os

import click

from fcprouterd.ctl.output import note
from fcprouterd.netmap import keys

_kind = click.option(
    "--coordinator", is_flag=True, help="A coordinator's key (Ed25519), not a router's (X25519)."
)


def _print_public(file: str, private: bytes, coordinator: bool) -> None:
    """A private key does not say of which kind it is, and the wrong public half looks just as good."""
    public = keys.coordinator_public(private) if coordinator else keys.router_public(private)
    click.echo(keys.encode_key(public))
    name = os.path.basename(file)
    if name.startswith("coordinator") and not coordinator:
        note("warning: that is a router's public key; `fcpctl pubkey --coordinator` gives the other kind")
    elif name.startswith("router") and coordinator:
        note("warning: that is a coordinator's public key; `fcpctl pubkey` gives the other kind")


@click.command()
@click.argument("file", type=click.Path(readable=False))
@_kind
@click.option("--keep", is_flag=True, help="If FILE exists, print its public half instead of failing.")
def keygen(file: str, coordinator: bool, keep: bool) -> None:
    """Make a private key, and print its public half.

    FILE is readable by its owner alone, and is never overwritten.
    """
    if file == "-":
        raise click.UsageError("a private key is written only to a file; name one")
    if keep and os.path.lexists(file):
        private = keys.read_private(file)
    else:
        private = keys.generate_private()
        keys.write_private(file, private)
    _print_public(file, private, coordinator)


@click.command()
@click.argument("file", type=click.Path(readable=False))
@_kind
def pubkey(file: str, coordinator: bool) -> None:
    """Print the public half of a private key."""
    _print_public(file, keys.read_private(file), coordinator)
