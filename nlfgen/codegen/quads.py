"""Quads: SIMD vectors of four neighbours in a matrix's row, for host-only kernels.

Arithmetic on nodes takes quads as it takes scalars, and a scalar beside a quad acts on all four.
"""

from collections.abc import Sequence

from nlfgen.codegen.graph import Graph, Node, Operand

WIDTH = 4


def pack(graph: Graph, values: Sequence[Operand]) -> Node:
    """Four zeros stay a structural zero, which `whole` turns into a quad where one is needed."""
    nodes = tuple(map(graph.node, values))
    return nodes[0] if all(node.is_zero for node in nodes) else graph.intern("pack", nodes)


def whole(node: Node) -> Node:
    return node if node.wide else node.graph.intern("pack", (node,) * WIDTH)


def element(quad: Node, lane: int) -> Node:
    if not quad.wide:
        return quad
    if quad.op == "pack":
        return quad.args[lane]
    if quad.op == "shuffle":
        source = quad.detail[lane]
        return element(quad.args[source // WIDTH], source % WIDTH)
    return quad.graph.intern("element", (quad,), lane)


def shuffle(a: Node, b: Node, *lanes: int) -> Node:
    """Picks from the eight lanes of a and b."""
    return a if a.is_zero and b.is_zero else a.graph.intern("shuffle", (whole(a), whole(b)), lanes)


def transposed(rows: Sequence[Node]) -> list[Node]:
    """The columns of a 4 × 4 block, by the two rounds of shuffles that AVX has."""
    a, b, c, d = rows
    even, odd = ([shuffle(a, b, *lanes), shuffle(c, d, *lanes)] for lanes in _INTERLEAVINGS)
    return [shuffle(p[0], p[1], *lanes) for lanes in _HALVES for p in (even, odd)]


_INTERLEAVINGS = (0, 4, 2, 6), (1, 5, 3, 7)
_HALVES = (0, 1, 4, 5), (2, 3, 6, 7)
