"""The open nodes: packed into chains of fixed-size chunks, and ordered by a heap on their bounds.

Nodes on a stack are taken before the heap's. It gets the first few below a node that is nearly pruned, because a node
near the last one is cheaper to solve; and all new nodes once the pool is nearly full, because depth-first needs no
more memory.
"""

from typing import Any, NamedTuple

import numpy as np

from brexbench.kernels.jit import Floats, Ints, kernel
from brexbench.search.tree.state import FREE, ZERO, Node

_WORDS, _DIVE = 63, 20


class Pool(NamedTuple):
    """The heap grows from the front of `bounds` and `heads`, and the stack from the back."""

    chunks: Any  # the last word of each links to the next
    bounds: Floats
    heads: Ints
    record: Any
    record_floats: Any  # the same memory as `record`


def pool(size: int, n_bytes: float) -> Pool:
    """Pages are only taken from the system as they fill."""
    record = np.zeros(5 * size + 4 * _WORDS, np.uint32)
    count = int(max(n_bytes / (4 * _WORDS + 20), 8 * (record.size // _WORDS)))
    chunks = np.empty((count, _WORDS + 1), np.uint32)
    return Pool(chunks, np.empty(count), np.empty(count, np.int64), record, record.view(np.float32))


@kernel
def depth_first(p: Pool, now: Any) -> bool:
    """Whether a new node is searched before those on the heap."""
    return now.nodes < now.dive_end or now.used_chunks > 0.9 * p.heads.size


@kernel
def push(p: Pool, node: Node, now: Any, bound: float) -> None:
    """Store the node's marks, and x in single precision as a warm start. Record: length, a bit for each ZERO, pairs."""
    marks, x, record = node.marks, node.x, p.record
    length = 1 + (marks.size + 31) // 32
    for word in range(length - 1):
        block, bits = marks[32 * word : 32 * word + 32], 0
        for k in range(block.size):
            bits |= int(block[k] == ZERO) << k
        record[1 + word] = bits
    for j in range(marks.size):
        if marks[j] != FREE and marks[j] != ZERO:
            record[length], record[length + 1] = 2 * j, marks[j] - ZERO
            length += 2
        if x[j] != 0.0 and marks[j] != ZERO:
            record[length], p.record_floats[length + 1] = 2 * j + 1, x[j]
            length += 2
    record[0], needed = length, (length + _WORDS - 1) // _WORDS
    if now.used_chunks + needed > p.heads.size:
        # Even the stack is full. The node is given up, and its bound stays in force.
        now.floor = min(now.floor, bound)
        return
    head = 0
    for part in range(needed - 1, -1, -1):
        chunk = now.free_chunk
        if now.used_chunks == now.fresh_chunk:
            chunk = now.fresh_chunk
            now.fresh_chunk += 1
        else:
            now.free_chunk = p.chunks[chunk, _WORDS]
        for k in range(_WORDS):
            p.chunks[chunk, k] = record[part * _WORDS + k]
        p.chunks[chunk, _WORDS], head = head, chunk
        now.used_chunks += 1
    if depth_first(p, now):
        now.stacked += 1
        at = p.heads.size - now.stacked
    else:
        at = now.open
        now.open += 1
        while at > 0 and p.bounds[(at - 1) // 2] > bound:
            p.bounds[at], p.heads[at] = p.bounds[(at - 1) // 2], p.heads[(at - 1) // 2]
            at = (at - 1) // 2
    p.bounds[at], p.heads[at] = bound, head


@kernel
def pop(p: Pool, node: Node, now: Any, lower: Floats, upper: Floats) -> float:
    """Load the next node and return its bound."""
    at = p.heads.size - now.stacked if now.stacked > 0 else 0
    bound, chunk = p.bounds[at], p.heads[at]
    if now.stacked > 0:
        now.stacked -= 1
    else:
        now.open -= 1
        now.dive_end = now.nodes + (_DIVE if now.groups and now.cutoff - bound < 2.0 * now.lambda0 else 0)
        while 2 * at + 1 < now.open:
            child = 2 * at + 1
            child += child + 1 < now.open and p.bounds[child + 1] < p.bounds[child]
            if p.bounds[child] >= p.bounds[now.open]:
                break
            p.bounds[at], p.heads[at] = p.bounds[child], p.heads[child]
            at = child
        p.bounds[at], p.heads[at] = p.bounds[now.open], p.heads[now.open]
    marks, x, record, length = node.marks, node.x, p.record, int(p.chunks[chunk, 0])
    for start in range(0, length, _WORDS):
        for k in range(_WORDS):
            record[start + k] = p.chunks[chunk, k]
        following = int(p.chunks[chunk, _WORDS])
        p.chunks[chunk, _WORDS], now.free_chunk = now.free_chunk, chunk
        chunk = following
        now.used_chunks -= 1
    for j in range(marks.size):
        marks[j], x[j] = ZERO if (int(record[1 + (j >> 5)]) >> (j & 31)) & 1 else FREE, 0.0
    for k in range(1 + (marks.size + 31) // 32, length, 2):
        j = int(record[k]) >> 1
        if record[k] & 1:
            x[j] = min(max(float(p.record_floats[k + 1]) * (1.0 + 2e-7), lower[j]), upper[j])
        else:
            marks[j] = int(record[k + 1]) + ZERO
    return bound
