"""One link, seen from one end. It knows no map: it is given keys, timers and packets as bytes.

    keys        `keying` (handshakes), `session` (sealing), `loss` (what the counters show)
    liveness    `liveness` (states), `watch` (when to doubt), `roundtrip` (echoed hellos)
    sending     `sender`, through `queue` (who goes next), `pace` and `meter` (how fast),
                `flight` (what arrived) and `buffer` (memory)
    receiving   `receiver` (what has arrived, and been passed on), `order` (who waits behind a gap)
    size        `size`

`link` composes these, and `rescue` hands its packets back to its `owner` when it fails. `links` is all the
links of one router, `station` what they share, `parcel` a packet in their care, and `datagram` the format.
"""
