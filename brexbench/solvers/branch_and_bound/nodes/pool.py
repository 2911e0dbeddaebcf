"""The open nodes: packed into chains of fixed-size chunks, and ordered by a heap on their bounds.

The heap gives a best-first search. There is also a stack, whose nodes are taken before the heap's. It gets all nodes of
a depth-first search; the first few below a node that is nearly pruned, because a node near the last one is cheaper to
solve; and all new nodes once the pool is nearly full, because depth-first search needs little more memory. No node is
ever dropped: a pool that is too small is replaced by a larger one.

This is part of the branch-and-bound over single columns, behind the solvers `exact` and `bnb`. A *signed variable* is a
column with a sign, numbered 2j for x_j > 0 and 2j + 1 for x_j < 0. A node's `states` say which columns it fixes to ZERO
or to NONZERO. The *cutoff*, at which a node is pruned, is the incumbent's value less the tolerance. The *multiplier* is
the cost of one nonzero in a relaxation, which is usually λ0. Numba compiles the functions marked `@kernel` or `@entry`,
and the classes based on `State` are its mutable records.
"""

from typing import NamedTuple

import numpy as np

from brexbench.core.kernels.jit import Floats, Ints, entry, kernel, shared
from brexbench.core.kernels.state import State
from brexbench.solvers.branch_and_bound.array_types import Singles, Words
from brexbench.solvers.branch_and_bound.nodes.node import FREE, ZERO, SupportNode, index_of

_WORDS = 63  # of a record in each chunk, which with its link fills four cache lines
# The positions of a record's first words, and their number.
_LENGTH, _MULTIPLIER, _RELAXATION, HEADER = range(4)
# The keys of the two pairs that hold a node's ID in a proof file, if it has one. No signed variable or column has keys
# so high.
_ID_LOW = 2**32 - 2
_ID_HIGH = 2**32 - 1


class PoolSettings(NamedTuple):
    """How the pool uses its memory."""

    # Once this share of the chunks is in use, the search goes depth-first, for which the rest are enough.
    nearly_full: float = 0.9
    # A pool that lacks room grows by at least this share, so that copying it stays rare.
    min_growth: float = 0.1


SETTINGS = PoolSettings()

# Between two checks for free space, a search stores the two children of a split and the current node.
_RESERVE = 3
NO_LIMIT = 2**62  # on a count of nodes
# A warm start is stored in single precision. Stretching it by this much puts what was on a bound back on it.
_STRETCH = 1.0 + 2e-7


class Pool(State):
    """The open nodes of one worker.

    The heap grows from the front of `bounds` and `heads`, and the stack from the back.

    A packed node is a *record* of 32-bit words. It holds its length, the node's multiplier and relaxation, a bit for
    each signed variable that is ZERO, and (key, value) pairs for the other states, x and the node's ID. Checkpoints
    store records as they are, so a change to them needs a new version of that format.
    """

    chunks: Words  # the last word of each is the index of the next
    bounds: Floats
    heads: Ints  # the first chunk of each node
    record: Words  # workspace: the record of one node
    record_floats: Singles  # the same words, read as single-precision numbers
    limit: float  # on the chunks in use, beyond which nodes go on the stack
    multiplier_unit: float  # a multiplier is stored as a multiple of this, which single precision can hold
    heaped: int = 0
    stacked: int = 0
    free_chunk: int = -1
    fresh_chunk: int = 0  # the first chunk that has never been used
    used_chunks: int = 0


class Batch(NamedTuple):
    """Open nodes outside any pool, to be saved or given to another worker."""

    bounds: Floats
    words: Words  # their records, one after another

    def least_bound(self) -> float:
        return float(self.bounds.min(initial=np.inf))


class Frontier(NamedTuple):
    """The state of a search: every model is in one of the open nodes, or its value is at least `closed_bound`."""

    open: Batch
    closed_bound: float
    nodes: int  # searched so far


def joined(batches: list[Batch]) -> Batch:
    """Return one batch with the nodes of all these."""
    return Batch(
        np.concatenate([np.empty(0), *(batch.bounds for batch in batches)]),
        np.concatenate([np.empty(0, np.uint32), *(batch.words for batch in batches)]),
    )


def merged(parts: list[Frontier]) -> Frontier:
    """Return the state of a search whose workers have these states."""
    batches, closed_bounds, nodes = zip(*parts, strict=True)
    return Frontier(joined(list(batches)), min(closed_bounds), sum(nodes))


def widened(batch: Batch, before: int, after: int) -> Batch:
    """Convert nodes to a design with more columns. The new columns come last, and are free."""
    old = (before + 31) // 32
    new = (after + 31) // 32
    words = batch.words.copy()
    starts = np.zeros(batch.bounds.size, np.int64)
    for i in range(1, starts.size):
        starts[i] = starts[i - 1] + words[starts[i - 1] + _LENGTH]
    words[starts + _LENGTH] += 2 * (new - old)
    ends_of_bits = (starts[:, None] + [HEADER + old, HEADER + 2 * old]).ravel()
    return Batch(batch.bounds, np.insert(words, np.repeat(ends_of_bits, new - old), 0))


def new_pool(n: int, n_bytes: float, multiplier_unit: float) -> Pool:
    """Return an empty pool for nodes of n columns. The system only supplies its pages as they fill."""
    record = np.zeros(7 * n + 4 * _WORDS, np.uint32)
    count = int(max(n_bytes / (4 * _WORDS + 20), 8 * (record.size // _WORDS)))
    return _pool(record, count, SETTINGS.nearly_full * count, multiplier_unit)


def _pool(record: Words, count: int, limit: float, multiplier_unit: float) -> Pool:
    return Pool(
        chunks=np.empty((count, _WORDS + 1), np.uint32),
        bounds=np.empty(count),
        heads=np.empty(count, np.int64),
        record=record,
        record_floats=record.view(np.float32),
        limit=limit,
        multiplier_unit=multiplier_unit,
    )


@shared
def spare_chunks(pool: Pool) -> int:
    """Return the number of free chunks, less a reserve. A search must pause if that is below 0."""
    return pool.heads.size - pool.used_chunks - _RESERVE * (pool.record.size // _WORDS + 1)


def with_room(pool: Pool, batch: Batch | None = None) -> Pool:
    """This pool, or a larger copy that can take the batch and let a search go on. Its limit stays as it is."""
    lacking = (0 if batch is None else batch.words.size // _WORDS + batch.bounds.size) - spare_chunks(pool)
    if lacking <= 0:
        return pool
    old = pool.heads.size
    larger = _pool(pool.record, old + max(lacking, int(SETTINGS.min_growth * old)), pool.limit, pool.multiplier_unit)
    larger.chunks[: pool.fresh_chunk] = pool.chunks[: pool.fresh_chunk]
    for source, target in ((pool.bounds, larger.bounds), (pool.heads, larger.heads)):
        target[: pool.heaped] = source[: pool.heaped]
        target[target.size - pool.stacked :] = source[old - pool.stacked :]
    for name in ("heaped", "stacked", "free_chunk", "fresh_chunk", "used_chunks"):
        setattr(larger, name, getattr(pool, name))
    return larger


def least_bound(pool: Pool) -> float:
    """Return the least bound of the pool's nodes, which is infinite if there is none."""
    stack = pool.bounds[pool.bounds.size - pool.stacked :]
    return float(min(pool.bounds[0] if pool.heaped else np.inf, stack.min(initial=np.inf)))


def clear(pool: Pool) -> None:
    """Remove all nodes."""
    pool.heaped = pool.stacked = pool.fresh_chunk = pool.used_chunks = 0


@kernel
def nearly_full(pool: Pool) -> bool:
    """Return whether the search should go depth-first, to save memory."""
    return pool.used_chunks > pool.limit


@kernel
def _pack(pool: Pool, node: SupportNode) -> None:
    """Write the node to pool.record. A pair's key is 2·variable for a state, and 2·column + 1 for an entry of x."""
    x = node.x
    record = pool.record
    words = (node.x.size + 31) // 32
    length = HEADER + 2 * words
    for side in range(2):
        states = node.states[side]
        for word in range(words):
            block = states[32 * word : 32 * word + 32]
            bits = 0
            others = False
            for k in range(block.size):
                bits |= int(block[k] == ZERO) << k
                others |= (block[k] != FREE) & (block[k] != ZERO)
            record[HEADER + side * words + word] = bits
            if not others:
                continue
            for k in range(block.size):  # each pair is written, and is kept only if the length advances
                record[length], record[length + 1] = 2 * (2 * (32 * word + k) + side), block[k] - ZERO
                length += 2 * ((block[k] != FREE) & (block[k] != ZERO))
    for j in range(x.size):
        record[np.uint64(length)], pool.record_floats[np.uint64(length + 1)] = 2 * j + 1, x[j]
        length += 2 * (x[j] != 0.0)
    if node.id:
        record[length] = _ID_HIGH
        record[length + 1] = node.id >> 32
        record[length + 2] = _ID_LOW
        record[length + 3] = node.id & 0xFFFFFFFF
        length += 4
    record[_LENGTH] = length
    record[_RELAXATION] = node.relaxation
    pool.record_floats[_MULTIPLIER] = node.multiplier / pool.multiplier_unit


@kernel
def _unpack(pool: Pool, node: SupportNode) -> None:
    """Read the node from pool.record."""
    x = node.x
    record = pool.record
    words = (node.x.size + 31) // 32
    for side in range(2):
        for word in range(words):
            block = node.states[side, 32 * word : 32 * word + 32]
            bits = int(record[HEADER + side * words + word])
            for k in range(block.size):
                block[k] = ZERO if (bits >> k) & 1 else FREE
    for j in range(x.size):
        x[j] = 0.0
    node.relaxation = record[_RELAXATION]
    node.multiplier = pool.record_floats[_MULTIPLIER] * pool.multiplier_unit
    node.id = 0
    for k in range(HEADER + 2 * words, int(record[_LENGTH]), 2):
        if record[k] >= _ID_LOW:
            node.id = (node.id << 32) | int(record[k + 1])
        elif record[k] & 1:
            x[int(record[k]) >> 1] = float(pool.record_floats[k + 1]) * _STRETCH
        else:
            node.states[index_of(int(record[k]) >> 1)] = int(record[k + 1]) + ZERO


@kernel
def _store(pool: Pool, bound: float, stack: bool) -> None:
    """Put the record in the pool, which must have room for it."""
    needed = (int(pool.record[_LENGTH]) + _WORDS - 1) // _WORDS
    head = 0
    for part in range(needed - 1, -1, -1):
        chunk = pool.free_chunk
        if pool.used_chunks == pool.fresh_chunk:
            chunk = pool.fresh_chunk
            pool.fresh_chunk += 1
        else:
            pool.free_chunk = pool.chunks[chunk, _WORDS]
        for k in range(_WORDS):
            pool.chunks[chunk, k] = pool.record[part * _WORDS + k]
        pool.chunks[chunk, _WORDS] = head
        head = chunk
        pool.used_chunks += 1
    if stack or nearly_full(pool):
        pool.stacked += 1
        position = pool.heads.size - pool.stacked
    else:
        position = pool.heaped
        pool.heaped += 1
        while position > 0 and pool.bounds[(position - 1) // 2] > bound:
            pool.bounds[position], pool.heads[position] = (
                pool.bounds[(position - 1) // 2],
                pool.heads[(position - 1) // 2],
            )
            position = (position - 1) // 2
    pool.bounds[position] = bound
    pool.heads[position] = head


@kernel
def _retrieve(pool: Pool, stack: bool) -> float:
    """Take the next record off the stack or the heap, and return its bound."""
    position = pool.heads.size - pool.stacked if stack else 0
    bound = pool.bounds[position]
    chunk = pool.heads[position]
    if stack:
        pool.stacked -= 1
    else:
        pool.heaped -= 1
        while 2 * position + 1 < pool.heaped:
            child = 2 * position + 1
            if child + 1 < pool.heaped and pool.bounds[child + 1] < pool.bounds[child]:
                child += 1
            if pool.bounds[child] >= pool.bounds[pool.heaped]:
                break
            pool.bounds[position], pool.heads[position] = pool.bounds[child], pool.heads[child]
            position = child
        pool.bounds[position], pool.heads[position] = pool.bounds[pool.heaped], pool.heads[pool.heaped]
    for start in range(0, int(pool.chunks[chunk, _LENGTH]), _WORDS):
        for k in range(_WORDS):
            pool.record[start + k] = pool.chunks[chunk, k]
        following = int(pool.chunks[chunk, _WORDS])
        pool.chunks[chunk, _WORDS] = pool.free_chunk
        pool.free_chunk = chunk
        chunk = following
        pool.used_chunks -= 1
    return bound


@entry
def push(pool: Pool, node: SupportNode, stack: bool) -> None:
    """Store a copy of the node: on the stack if `stack` or if the pool is nearly full, and otherwise on the heap."""
    _pack(pool, node)
    _store(pool, node.bound, stack)


@kernel
def pop(pool: Pool, node: SupportNode) -> None:
    """Move the next open node into `node`: the top of the stack or, if that is empty, the heap's best."""
    node.bound = _retrieve(pool, pool.stacked > 0)
    _unpack(pool, node)


@entry
def _copy_out(pool: Pool, cutoff: float, bounds: Floats, words: Words) -> tuple[int, int]:
    """Copy out the nodes whose bounds are below the cutoff. Return the numbers of nodes and of words."""
    count = 0
    used = 0
    for i in range(bounds.size):
        position = i if i < pool.heaped else pool.heads.size - 1 - (i - pool.heaped)
        if pool.bounds[position] >= cutoff:
            continue
        bounds[count], chunk = pool.bounds[position], pool.heads[position]
        length = int(pool.chunks[chunk, _LENGTH])
        for start in range(0, length, _WORDS):
            for k in range(min(_WORDS, length - start)):
                words[used + start + k] = pool.chunks[chunk, k]
            chunk = int(pool.chunks[chunk, _WORDS])
        count = count + 1
        used = used + length
    return count, used


def copied(pool: Pool, cutoff: float) -> Batch:
    """The pool's nodes with bounds below the cutoff. They stay in it."""
    bounds = np.empty(pool.heaped + pool.stacked)
    words = np.empty(pool.used_chunks * _WORDS, np.uint32)
    count, used = _copy_out(pool, cutoff, bounds, words)
    return Batch(bounds[:count], words[:used])


@entry
def _take_out(pool: Pool, stack: bool) -> float:
    return _retrieve(pool, stack)


def taken(pool: Pool, max_nodes: int) -> list[Batch]:
    """Remove up to this many nodes, the heap's best first, each as a batch of its own."""
    nodes = []
    for _ in range(min(max_nodes, pool.heaped + pool.stacked)):
        bound = _take_out(pool, pool.heaped == 0)
        nodes.append(Batch(np.array([bound]), pool.record[: pool.record[_LENGTH]].copy()))
    return nodes


@entry
def put(pool: Pool, bounds: Floats, words: Words, foreign: bool) -> None:
    """Add a batch of nodes. If it is `foreign`, from another process, its numbers of relaxations are reset."""
    used = 0
    for bound in bounds:
        for k in range(int(words[used])):
            pool.record[k] = words[used + k]
        used += int(words[used])
        if foreign:
            pool.record[_RELAXATION] = 0
        _store(pool, bound, False)
