"""A large map: reading its network file, publishing it, and what a router does when it arrives.

The map has 10,000 routers and 40,000 links, each router with a key, two addresses, an endpoint and a
prefix. Times are the least CPU time of three. The peer for the file is PyYAML's C loader, which checks
nothing and keeps no line numbers.
"""

import argparse
import json
import time
from pathlib import Path
from random import Random

import yaml

from fcprouterd.daemon.kernel.plan import plan_map
from fcprouterd.netmap import keys
from fcprouterd.netmap.build import build_map, with_addresses
from fcprouterd.netmap.check import check_map
from fcprouterd.netmap.delta import apply_delta, make_delta
from fcprouterd.netmap.netfile import dump_network, parse_network
from fcprouterd.netmap.network import LinkSpec, Network, RouterSpec
from fcprouterd.netmap.signed import open_map, sign_map
from fcprouterd.protocol.maps.tables import Tables
from fcprouterd.protocol.settings import Settings
from fcprouterd.sim.network import key_of


def network_of(size):
    rng, names = Random(1), [f"router{n}" for n in range(size)]
    routers = {
        name: RouterSpec(
            key=keys.encode_key(rng.randbytes(32)),
            endpoint=f"{name}.example.net",
            prefixes=[f"10.{n >> 8}.{n & 255}.0/24"],
        )
        for n, name in enumerate(names)
    }
    routers["router0"].key = keys.encode_key(key_of("router0").public)
    ends = [(names[n - 1], names[n]) for n in range(size)]
    ends += [tuple(rng.sample(names, 2)) for _ in range(3 * size)]
    links = [LinkSpec(pair, rng.randint(1, 1000), rng.randint(1, 500) / 10) for pair in ends]
    return with_addresses(Network("large", routers, links))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="a tenth of the size, once")
    parser.add_argument("--json", type=Path, metavar="FILE")
    options = parser.parse_args()
    network = network_of(1000 if options.quick else 10_000)
    figures = {"routers": len(network.routers), "links": len(network.links)}

    def timed(name, words, work, target="", runs=3):
        seconds = []
        for _ in range(1 if options.quick else runs):
            start = time.process_time()
            result = work()
            seconds.append(time.process_time() - start)
        figures[f"{name}_s"] = round(min(seconds), 4)
        print(f"{words}: {min(seconds):.2f} s{target}")
        return result

    text, private = dump_network(network), keys.generate_private()
    print(f"{figures['routers']:,} routers, {figures['links']:,} links, in a file of {len(text):,} bytes")
    assert timed("read_file", "read and validate the file", lambda: parse_network(text)) == network
    timed("pyyaml", "  PyYAML's C loader alone", lambda: yaml.load(text, yaml.CSafeLoader), runs=1)
    figures["read_file_to_pyyaml"] = round(figures["read_file_s"] / figures["pyyaml_s"], 2)
    print(f"  ratio: {figures['read_file_to_pyyaml']}")
    signed = timed("build_and_sign", "build and sign", lambda: sign_map(build_map(network), private))
    timed("check", "map check", lambda: check_map(signed.netmap))
    data, trusted = signed.encoded, [keys.coordinator_public(private)]
    assert timed("verify_and_parse", "verify and parse", lambda: open_map(data, trusted)) == signed

    def load():
        tables = Tables(open_map(data, trusted).netmap, [key_of("router0")], Settings())
        return tables.me, plan_map(tables.netmap, tables.me)

    words = "verify, parse, and build a router's tables and its list of kernel routes"
    assert timed("verify_and_load", words, load, " (target: under 2 s for 10,000 routers)")[0]

    network.links[7].cost += 1
    changed = sign_map(build_map(network, signed.netmap), private)
    delta = make_delta(signed.netmap, changed.netmap)
    timed("apply_delta", "apply a delta", lambda: apply_delta(signed.netmap, delta, changed.statement))
    figures |= {"map_bytes": len(data), "delta_bytes": len(changed.statement.encoded + delta)}
    print(f"the signed map is {len(data):,} bytes, and one changed cost {figures['delta_bytes']} bytes")
    if options.json:
        options.json.write_text(json.dumps(figures, indent=2) + "\n")


if __name__ == "__main__":
    main()
