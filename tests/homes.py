"""Hosts behind the kernel's own masquerading."""

import json
import socket
import sys
from contextlib import suppress

from fcprouterd.ctl import client
from fcprouterd.netmap import keys
from tests.support import until

HELLO_INTERVAL = "200ms"
NAT = """table inet box {{
    chain out {{
        type nat hook postrouting priority 100
        oif eth0 meta l4proto {{ tcp, udp }} masquerade to :{ports} random
    }}
    chain in {{ type filter hook input priority 0; iif eth0 meta l4proto {{ tcp, udp }} drop; }}
    chain through {{ type filter hook forward priority 0; iif eth0 ct state != established drop; }}
}}"""
IPCTNL_FLUSH = bytes.fromhex("14000000 0201 0500 00000000 00000000 00000000")  # no `conntrack` tool is needed
NETLINK_NETFILTER = 12


class Homes:
    """`hub` and `far` are public. Each home is on a private wire of `box`, which masquerades it."""

    def __init__(self, site, *homes):
        self.site, self.box, self._ports = site, site["box"], 20_000
        site.behind_gateway("hub", "far", "box")
        self.box.forward()
        for n, home in enumerate(homes):
            near, far = f"192.168.{n}.2/24 fd68:{n}::2/64", f"192.168.{n}.1/24 fd68:{n}::1/64"
            site.wire(home, "eth0", near, "box", f"lan{n}", far)
            site[home].run(f"ip route add default via 192.168.{n}.1; ip route add default via fd68:{n}::1")
        self.routers = {"hub": {}, "far": {}} | {home: {"endpoint": None} for home in homes}
        self.links = [("hub", "far"), *((home, "hub") for home in homes)]
        self.rebind()

    def rebind(self):
        """The NAT forgets every connection, and will give none of them its port again."""
        self._ports += 100
        rules = NAT.format(ports=f"{self._ports}-{self._ports + 99}")
        self.box.run(f"nft -f - <<END\nflush ruleset\n{rules}\nEND")
        netlink = self.box.socket(socket.AF_NETLINK, socket.SOCK_RAW, NETLINK_NETFILTER)
        netlink.send(IPCTNL_FLUSH)
        assert netlink.recv(100)[16:20] == bytes(4)

    def renumber(self, old, new):
        self.box.run(f"ip addr flush dev eth0 to {old}; ip addr add {new}/24 dev eth0")
        self.box.run("ip route replace default via 198.18.3.1")

    def is_followed(self, home):
        endpoint = self.site["hub"].links()[home]["endpoint"]
        return endpoint and 0 <= int(endpoint.rpartition(":")[2]) - self._ports < 100

    def boot(self, wait=True, **settings):
        self.site.boot(self.routers, self.links, {"hello_interval": HELLO_INTERVAL, **settings}, wait)

    def start_coordinator(self):
        """On `far`, so that maps reach a home only through the hub."""
        site, folder = self.site, self.site["far"].folder
        keys.write_private(folder / "signing", site.signing_key)
        (folder / "network.yaml").write_text(site.network(self.routers, self.links))
        config = {
            "key": "signing",
            "network": "network.yaml",
            "state": "store",
            "socket": "co",
            "routers": ["far"],
        }
        (folder / "co.yaml").write_text(json.dumps(config))
        site.spawn([*site["far"].enter, sys.executable, "-m", "coordinator", "--config", folder / "co.yaml"])

        def answers():
            with suppress(client.Unreachable):
                return client.request(folder / "co", "status")

        until(answers, "the coordinator")

    def apply(self):
        folder = self.site["far"].folder
        (folder / "next.yaml").write_text(self.site.network(self.routers, self.links))
        return self.site["far"].run(
            f"fcpctl --socket {folder}/co map apply {folder}/next.yaml --wait 60 2>&1"
        )


def contact(host, endpoint):
    return f"{keys.encode_key(keys.router_public(host.private))}@{endpoint}"
