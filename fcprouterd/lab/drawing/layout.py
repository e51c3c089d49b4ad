"""Where to draw each router: at its coordinates, beside those that have some, or in a computed layout.

The same network always gets the same picture. The longer side of it is SIZE units, and y grows downwards.
"""

from __future__ import annotations

import math
import statistics
from collections.abc import Mapping, Sequence

import networkx as nx
import numpy as np
from numpy.typing import NDArray

from fcprouterd.netmap.network import Network

Point = tuple[float, float]
Points = NDArray[np.float64]

SIZE = 1000.0
PIVOTS = 40
CROWD = 60
MOST_TO_REFINE = 1200  # refining looks at every pair of routers
GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))


def lay_out(network: Network) -> dict[str, Point]:
    graph = _graph(network)
    known = _project({name: spec.position for name, spec in network.routers.items() if spec.position})
    if len(set(known.values())) < 2:
        known = {}
    order = {name: index for index, name in enumerate(network.routers)}
    parts = [sorted(part, key=order.__getitem__) for part in nx.connected_components(graph)]
    parts.sort(key=lambda part: (-len(part), order[part[0]]))

    pieces = [_computed(graph, part) for part in parts if not any(name in known for name in part)]
    if known:
        placed = _around(graph, known)
        step = _step(graph, placed)
        pieces.insert(0, {name: (x / step, y / step) for name, (x, y) in placed.items()})
    packed = _pack(pieces)
    points = _fitted(np.array([packed[name] for name in network.routers]))
    if len(points) <= MOST_TO_REFINE:
        points = _fitted(_spread(points, min(22.0, 0.36 * SIZE / math.sqrt(len(points)))))
    return {
        name: (round(float(x), 1), round(float(y), 1)) for name, (x, y) in zip(order, points, strict=True)
    }


def _graph(network: Network) -> nx.Graph[str]:
    """Links with a long delay are drawn longer, but not in proportion: a city's routers need room too."""
    graph: nx.Graph[str] = nx.Graph()
    graph.add_nodes_from(network.routers)
    typical = statistics.median([link.delay for link in network.links if link.delay] or [1.0])
    for link in network.links:
        graph.add_edge(*link.ends, length=min(4.0, max(0.6, ((link.delay or typical) / typical) ** 0.6)))
    return graph


def _project(positions: Mapping[str, Point]) -> dict[str, Point]:
    """Equirectangular, true to scale at the middle latitude, and cut where the network is not."""
    if not positions:
        return {}
    longitudes = sorted(lon for lon, _ in positions.values())
    gaps = [((lon - longitudes[index - 1]) % 360, lon) for index, lon in enumerate(longitudes)]
    widest, west = max(gaps)
    if widest < 2 * gaps[0][0]:
        west = longitudes[0]  # the usual world map, unless another cut is far better
    latitudes = [lat for _, lat in positions.values()]
    squeeze = max(0.2, math.cos(math.radians((min(latitudes) + max(latitudes)) / 2)))
    return {name: ((lon - west) % 360 * squeeze, -lat) for name, (lon, lat) in positions.items()}


def _step(graph: nx.Graph[str], placed: Mapping[str, Point]) -> float:
    """A link length that looks ordinary among these points."""
    extent = float(np.ptp(np.array(list(placed.values())), axis=0).max())
    return extent / max(8.0, 2 * math.sqrt(len(graph)))


def _around(graph: nx.Graph[str], known: Mapping[str, Point]) -> dict[str, Point]:
    """Put each router that has no coordinates among its neighbours, leaving the others where they are."""
    step = _step(graph, known)
    placed = dict(known)
    free = [name for layer in nx.bfs_layers(graph, list(known)) for name in layer if name not in known]
    for _ in range(30):
        for index, name in enumerate(free):
            near = [placed[other] for other in graph[name] if other in placed]
            reach, angle = step / len(near) ** 2, index * GOLDEN_ANGLE
            x, y = (statistics.fmean(values) for values in zip(*near, strict=True))
            placed[name] = x + reach * math.cos(angle), y + reach * math.sin(angle)
    return placed


def _computed(graph: nx.Graph[str], names: Sequence[str]) -> dict[str, Point]:
    """Distances on the page follow distances in the graph: pivot MDS, then stress majorisation."""
    if len(names) < 3:
        return {name: (float(index), 0.0) for index, name in enumerate(names)}
    refine = len(names) <= MOST_TO_REFINE
    sources = names if refine else names[:: len(names) // PIVOTS]
    rows = (nx.single_source_dijkstra_path_length(graph, source, weight="length") for source in sources)
    distances = np.array([[row[name] for name in names] for row in rows], dtype=np.float64)

    squared = distances[:: max(1, len(sources) // PIVOTS)].T ** 2
    centred = squared - squared.mean(axis=0) - squared.mean(axis=1, keepdims=True) + squared.mean()
    vectors, strengths, _ = np.linalg.svd(centred, full_matrices=False)
    points = vectors[:, :2] * np.sqrt(strengths[:2])
    points *= np.where(points[0] > 0, -1, 1)  # a singular vector's sign is arbitrary
    points *= distances.max() / np.ptp(points, axis=0).max()
    points += 0.1 * _sunflower(len(names))  # routers with the same neighbours would never part
    if refine:
        points = _least_stress(points, distances)
    if len(names) > CROWD:
        points = _opened(points)
    return {name: (float(x), float(y)) for name, (x, y) in zip(names, points, strict=True)}


def _least_stress(points: Points, distances: Points) -> Points:
    weights = np.divide(1, distances**2, out=np.zeros_like(distances), where=distances > 0)
    total = weights.sum(axis=1, keepdims=True)
    for _ in range(100 if len(points) < 500 else 30):
        push = weights * distances / np.maximum(_apart(points), 1e-9)
        points = (_times(weights - push, points) + push.sum(axis=1, keepdims=True) * points) / total
    return points


def _opened(points: Points) -> Points:
    """Widen the crowded middle at the expense of outliers, and the whole to the shape of a screen."""
    centred = points - np.median(points, axis=0)
    radius = np.hypot(centred[:, :1], centred[:, 1:])
    typical = float(np.median(radius))
    opened: Points = centred * (radius / typical + 0.5) ** -0.55 * (1.4, 1.0)
    return opened


def _apart(points: Points) -> Points:
    x, y = points[:, 0], points[:, 1]
    apart: Points = np.sqrt((x[:, None] - x) ** 2 + (y[:, None] - y) ** 2)
    return apart


def _times(matrix: Points, points: Points) -> Points:
    # Not `@`: BLAS would spin a thread on every core, beside routers that must send their hellos.
    return np.stack([(matrix * points[:, axis]).sum(axis=1) for axis in (0, 1)], axis=1)


def _sunflower(count: int) -> Points:
    angles = np.arange(count) * GOLDEN_ANGLE
    return np.stack([np.cos(angles), np.sin(angles)], axis=1)


def _pack(pieces: Sequence[Mapping[str, Point]]) -> dict[str, Point]:
    """Unconnected pieces side by side, in rows."""
    arrays = [np.array(list(piece.values())) for piece in pieces]
    sizes = [np.ptp(points, axis=0) + 1.0 for points in arrays]
    row_width = max(max(width for width, _ in sizes), 1.4 * math.sqrt(sum(w * h for w, h in sizes)))
    packed = {}
    left = top = row_height = 0.0
    for piece, points, (width, height) in zip(pieces, arrays, sizes, strict=True):
        if left + width > row_width:
            left, top, row_height = 0.0, top + row_height, 0.0
        moved = points - points.min(axis=0) + (left, top)
        packed.update({name: (float(x), float(y)) for name, (x, y) in zip(piece, moved, strict=True)})
        left, row_height = left + width, max(row_height, height)
    return packed


def _fitted(points: Points) -> Points:
    fitted: Points = (points - points.min(axis=0)) * SIZE / max(float(np.ptp(points, axis=0).max()), 1e-9)
    return fitted


def _spread(points: Points, room: float) -> Points:
    """Part routers that would hide one another, moving each as little as that takes."""
    points = points + 0.01 * _sunflower(len(points))
    for _ in range(60):
        apart = np.maximum(_apart(points), 1e-9)
        overlap = np.maximum(room - apart, 0)
        np.fill_diagonal(overlap, 0)
        if overlap.max() < 0.05 * room:
            break
        push = 0.35 * overlap / apart
        points = points + push.sum(axis=1, keepdims=True) * points - _times(push, points)
    return points
