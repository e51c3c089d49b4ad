"""Reads nftables, where today's iptables also keeps its rules. Nothing here changes the firewall."""

from __future__ import annotations

import socket
from contextlib import closing

from pyroute2.netlink.nfnetlink.nftsocket import nft_chain_msg

from fcprouterd.daemon.kernel.netlink import DUMP, Netlink, decode, encode

NETLINK_NETFILTER = 12
GETCHAIN, GETRULE = 0xA04, 0xA07
FORWARD, DROP = 2, 0
FAMILIES = {1: ("inet", {4, 6}), socket.AF_INET: ("ip", {4}), socket.AF_INET6: ("ip6", {6})}


def dropping_chains(tun: str, versions: set[int]) -> list[str]:
    """Chains that by default drop what is forwarded, in tables where no rule names the TUN."""
    try:
        with closing(Netlink(NETLINK_NETFILTER)) as netlink:
            chains = netlink.dump(encode(nft_chain_msg, GETCHAIN, DUMP))
            found = []
            for chain in (decode(nft_chain_msg, message) for message in chains):
                family, covered = FAMILIES.get(chain["nfgen_family"], ("", set()))
                hook, table = chain.get_attr("NFTA_CHAIN_HOOK"), chain.get_attr("NFTA_CHAIN_TABLE")
                if (
                    covered & versions
                    and hook
                    and hook.get_attr("NFTA_HOOK_HOOKNUM") == FORWARD
                    and chain.get_attr("NFTA_CHAIN_POLICY") == DROP
                    and not _names(netlink, chain["nfgen_family"], table, tun)
                ):
                    found.append(f"{family} {table} {chain.get_attr('NFTA_CHAIN_NAME')}")
            return found
    except OSError:  # a kernel without nftables
        return []


def _names(netlink: Netlink, family: int, table: str, tun: str) -> bool:
    # A rule's table is attribute 1, as a chain's is.
    request = encode(nft_chain_msg, GETRULE, DUMP, nfgen_family=family, NFTA_CHAIN_TABLE=table)
    return any(tun.encode() + b"\0" in rule for rule in netlink.dump(request))
