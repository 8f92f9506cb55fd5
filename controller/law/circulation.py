"""No pumping in circles: flow round a directed cycle changes no level, so it is taken out."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from controller.arrays import Bools, Floats, Ints
from controller.law.clearing import along_flow
from controller.law.network import Network, components

_SMALL = 200  # links; below this a search in Python is quicker than a call to SciPy


class Loops:
    def __init__(self, tails: Ints, heads: Ints, nodes: int) -> None:
        self._tails, self._heads, self._nodes = tails, heads, nodes
        self._is_forest = len(tails) == nodes - len(np.unique(components(tails, heads, nodes)))
        self._harmless = b""
        """The last directions of flow that had no cycle. They rarely change from one step to the next."""

    def circulation(self, flows: Floats) -> Floats | None:
        """A part of `flows` that only goes round, and whose removal leaves no cycle; or None."""
        if self._is_forest:
            return None
        if (directions := np.sign(flows).tobytes()) == self._harmless:
            return None
        givers, takers = along_flow(self._tails, self._heads, flows)
        links = flows.nonzero()[0]
        if len(links) > _SMALL:
            graph = sparse.coo_array(
                (np.ones(len(links)), (givers[links], takers[links])), (self._nodes,) * 2
            )
            loop = connected_components(graph, connection="strong")[1]
            links = links[loop[givers[links]] == loop[takers[links]]]
        left = np.abs(flows[links]).tolist()
        if not _cancel(givers[links].tolist(), takers[links].tolist(), left):
            self._harmless = directions
            return None
        removed = np.zeros(len(flows))
        removed[links] = flows[links] - np.copysign(left, flows[links])
        return removed


def loop_nodes(network: Network, targets: Floats) -> tuple[Ints, Ints]:
    """Each link's ends. Water that leaves one source for another with the same target goes round too."""
    _, first, same = np.unique(targets, return_index=True, return_inverse=True)
    node = np.concatenate((np.arange(network.zones), network.zones + first[same])).astype(np.intp)
    return node[network.tails], node[network.heads]


def unseen_loops(network: Network, owner: Ints) -> Bools:
    """The links round which water can go, without any one `owner` having the whole loop."""
    (tails, heads), both, nodes = loop_nodes(network, network.targets), network.min_flow < 0, network.nodes
    arrows = np.concatenate((tails, heads[both])), np.concatenate((heads, tails[both]))
    graph = sparse.csr_array((np.ones(len(arrows[0])), arrows), shape=(nodes, nodes))
    group = connected_components(graph, connection="strong")[1]
    links = np.flatnonzero(group[tails] == group[heads])
    # With a copy of each node for each owner, only the loops that one owner has are left. Joining the copies
    # of a node again either joins two pieces or closes a loop.
    copies, ends = np.unique(np.array((tails, heads))[:, links] + nodes * owner[links], return_inverse=True)
    piece = components(ends.reshape(2, -1)[0], ends.reshape(2, -1)[1], len(copies)) if len(links) else links
    of_copy, first_of_piece = group[copies % nodes], np.unique(piece, return_index=True)[1]
    joins = np.bincount(of_copy, minlength=nodes) - np.bincount(group, minlength=nodes)
    closed = joins - np.bincount(of_copy[first_of_piece], minlength=nodes) + 1
    links = links[closed[group[tails[links]]] > 0]
    while True:  # take off the dead ends
        degree = np.bincount(np.append(tails[links], heads[links]), minlength=nodes)
        if (kept := (degree[tails[links]] > 1) & (degree[heads[links]] > 1)).all():
            return np.isin(np.arange(network.links), links)
        links = links[kept]


def _cancel(givers: list[int], takers: list[int], flows: list[float]) -> bool:
    """Walk downstream; on meeting the path, take its least flow off the loop. True if any was found."""
    exits: dict[int, list[int]] = {}
    for link, giver in enumerate(givers):
        exits.setdefault(giver, []).append(link)
    found = False
    for start in list(exits):
        path: list[int] = []
        depth = {start: 0}
        node = start
        while node in exits:
            links = exits[node]
            while links and (flows[links[-1]] == 0 or takers[links[-1]] not in exits):
                links.pop()
            if not links:  # no loop passes through this node
                del exits[node], depth[node]
                node = givers[path.pop()] if path else start
                continue
            path.append(links[-1])
            node = takers[links[-1]]
            if node not in depth:
                depth[node] = len(path)
                continue
            found = True
            loop = path[depth[node] :]
            least = min(flows[link] for link in loop)
            for link in loop:
                flows[link] -= least
            for link in loop[:-1]:
                del depth[takers[link]]
            del path[depth[node] :]
    return found
