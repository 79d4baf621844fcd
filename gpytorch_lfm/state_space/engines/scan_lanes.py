"""A chain cut into blocks that advance side by side, one in each lane.

The lane is the last axis of every tensor, so that a product of small matrices is a few long
vector operations. Matrices are ``(rows, columns, lanes)``, and vectors are matrices of one column.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..._checks import check_memory
from ..chain import Chain

_SMALL = 6  # above this state size, BLAS on each matrix beats vector operations across lanes


def mul(A: Tensor, B: Tensor, plus: Tensor | None = None) -> Tensor:
    """A B + ``plus`` in every lane."""
    if A.shape[1] > _SMALL:
        product = (A.permute(2, 0, 1) @ B.permute(2, 0, 1)).permute(1, 2, 0)
        return product if plus is None else product + plus
    (a, b), *rest = zip(A.unsqueeze(2).unbind(1), B.unbind(), strict=True)
    product = a * b if plus is None else torch.addcmul(plus, a, b)
    for a, b in rest:
        product.addcmul_(a, b)
    return product


def T(A: Tensor) -> Tensor:
    return A.transpose(0, 1)


def sandwich(A: Tensor, P: Tensor, plus: Tensor | None = None) -> Tensor:
    """A P Aᵀ + ``plus``, symmetrised: no measurement would damp an antisymmetric error."""
    product = mul(mul(A, P), T(A), plus)
    return product.lerp(T(product), 0.5)


class Layout:
    """How ``batch`` chains of n steps are cut into ``blocks`` of ``length`` steps each.

    Lanes run through the blocks of one chain first. They are worked in chunks of ``lanes``, which
    bounds the memory that a pass needs.
    """

    def __init__(self, chain: Chain, *others: Tensor):
        self.batch = max(len(field) for field in (*chain, *others) if field is not None)
        self.n, self.d = chain.values.shape[1], chain.mean.shape[1]
        length, self.lanes = _sizes(self.batch, self.n, self.d, chain.values.device)
        self.blocks = -(-self.n // length)
        self.length = -(-self.n // self.blocks)
        chunks = -(-self.batch * self.blocks // self.lanes)
        self.lanes = -(-self.batch * self.blocks // chunks)
        matrices = 20 * self.batch * self.blocks + 4 * self.lanes * self.length
        check_memory(
            12 * self.batch * self.n + matrices * self.d**2,
            chain.values.device,
            f"Filtering {self.batch} series of {self.n} steps with {self.d} states",
            "Use fewer times, fewer states or a smaller batch.",
        )

    def split(self, x: Tensor, fill: float = 0) -> list[Tensor]:
        """``(b, n, ...)`` as chunks of ``(length, ..., lanes)``, with ``fill`` past the end."""
        x = x.expand(self.batch, self.n, *x.shape[2:])
        if extra := self.blocks * self.length - self.n:
            x = torch.cat([x, x.new_full((self.batch, extra, *x.shape[2:]), fill)], 1)
        chunks = x.reshape(-1, self.length, *x.shape[2:]).split(self.lanes)
        return [chunk.movedim(0, -1).contiguous() for chunk in chunks]

    def merge(self, chunks: Sequence[Tensor]) -> Tensor:
        """The inverse of :meth:`split`."""
        x = torch.cat([chunk.movedim(-1, 0) for chunk in chunks])
        return x.reshape(self.batch, self.blocks * self.length, *x.shape[2:])[:, : self.n]

    def deal(self, x: Tensor) -> list[Tensor]:
        """A matrix for each block, ``(b, blocks or 1, i, j)``, as chunks of ``(i, j, lanes)``."""
        chunks = x.expand(self.batch, self.blocks, -1, -1).flatten(0, 1).split(self.lanes)
        return [_pack(chunk.permute(1, 2, 0), self.d) for chunk in chunks]

    def gather(self, chunks: Sequence[Tensor]) -> Tensor:
        """The inverse of :meth:`deal`."""
        x = torch.cat([chunk.movedim(-1, 0) for chunk in chunks])
        return x.unflatten(0, (self.batch, self.blocks))


def _sizes(batch: int, n: int, d: int, device: torch.device) -> tuple[int, int]:
    """The steps in a block and the lanes in a chunk."""
    if device.type != "cpu":
        # Launches are dear and lanes are nearly free.
        length = n if n <= 64 else min(max(math.isqrt(batch * n) // 64, 8), 64)
        return length, max(2**26 // (length * d * d), 1)
    # Each step of a block costs the overhead of its torch calls, and each block one join.
    join = (2 + d**2 / 10 + d**3 / 250) / 250
    length = min(math.ceil(math.sqrt(batch * n * join)), 128)
    if n <= max(4 * length, 32):
        length = n
    return length, max(min(2**17, 2**24 // length) // (d * d), 1)


def _pack(x: Tensor, d: int) -> Tensor:
    """Store ``x`` in the order that :func:`mul` is fastest with."""
    # The extra axis avoids the slow special case that torch has for transposing a matrix.
    return x[None].contiguous()[0] if d <= _SMALL else x


class Lookup:
    """Σ_m table[index, m] offset**m in every lane, for one step of the blocks at a time.

    ``table`` is ``(entries, terms, width)``; ``index`` and ``offset`` are ``(length, lanes)``.
    Copying out every lane's coefficients would cost more than the filter, so at each step the
    lanes are sorted into tiles that share an entry, and a tile is one matrix product.
    """

    def __init__(self, table: Tensor, index: Tensor | None, offset: Tensor | None, d: int):
        self.table, self.d = table, d
        self.slots: Sequence[Tensor] | None = None
        self.taken: Sequence[Tensor] | None = None
        if index is not None and offset is None and table.requires_grad:
            # Autograd would build a gradient as large as the table for each step.
            self.taken = table[index, 0].unbind()
        elif index is not None and offset is not None:
            tile = index.shape[1] // (2 * len(table))
            if tile < 4:
                offset = offset[..., None]
            else:
                index, offset, slots = _tile(index, offset, len(table), min(tile, 128))
                self.slots = slots.unbind()
        self.index = None if index is None else index.unbind()
        self.offset = None if offset is None else offset.unbind()

    def at(self, step: int) -> Tensor:
        """The values, ``(width, lanes or 1)``."""
        if self.offset is not None:
            return self._total(step, _powers(self.offset[step], self.table.shape[1]), self.table)
        if self.index is None:
            return self.table[0].T
        if self.taken is not None:
            return _pack(self.taken[step].T, self.d)
        return _pack(self.table[:, 0].index_select(0, self.index[step]).T, self.d)

    def slope(self, step: int) -> Tensor:
        """The derivative of :meth:`at` in the offset."""
        assert self.offset is not None
        powers = _powers(self.offset[step], self.table.shape[1])
        orders = torch.arange(len(powers), dtype=powers.dtype, device=powers.device)
        return self._total(
            step, (powers.roll(1, 0).movedim(0, -1) * orders).movedim(-1, 0), self.table
        )

    def pull_back(self, step: int, gradient: Tensor, total: Tensor) -> None:
        """Add to ``total``, shaped as the table, its share of a gradient in :meth:`at`."""
        if self.offset is None:
            if self.index is None:
                total += gradient.sum(1)
            else:
                total.flatten(1).T.index_add_(1, self.index[step], gradient)
            return
        powers = _powers(self.offset[step], self.table.shape[1])
        if self.index is None:
            total[0].addmm_(powers, gradient.T)
            return
        if self.slots is not None:
            tiled = gradient.new_zeros(len(gradient), powers[0].numel())
            gradient = tiled.scatter_(1, self.slots[step].expand_as(gradient), gradient)
        shares = T(powers) @ gradient.unflatten(1, powers.shape[1:]).permute(1, 2, 0)
        total.index_add_(0, self.index[step], shares)

    def _total(self, step: int, powers: Tensor, table: Tensor) -> Tensor:
        if self.index is None:
            return table[0].T @ powers if self.d <= _SMALL else (powers.T @ table[0]).T
        values = (powers.permute(1, 2, 0) @ table.index_select(0, self.index[step])).flatten(0, 1)
        if self.slots is None:
            return _pack(values.T, self.d)
        if self.d > _SMALL:
            return values.index_select(0, self.slots[step]).T
        return values.T.gather(1, self.slots[step].expand(values.shape[1], -1))


def _tile(index: Tensor, offset: Tensor, entries: int, size: int) -> tuple[Tensor, Tensor, Tensor]:
    """For every step: each tile's entry, its ``size`` offsets, and each lane's slot among them."""
    length, lanes = index.shape
    tiles = lanes // size + entries  # a bound that needs no look at the values
    keys = (index + entries * torch.arange(length, device=index.device)[:, None]).flatten()
    counts = keys.new_zeros(length * entries).scatter_add_(
        0, keys, keys.new_ones(1).expand_as(keys)
    )
    counts = counts.view(length, entries)
    room = (counts + (size - 1)) // size * size
    gaps = (room - counts).cumsum(1) - (room - counts)
    keys, order = keys.int().sort()
    places = gaps.flatten().index_select(0, keys).view(length, lanes)
    places += torch.arange(lanes, device=index.device)
    slots = torch.empty_like(order).scatter_(0, order, places.flatten()).view(length, lanes)
    starts = (size * torch.arange(tiles, device=index.device)).repeat(length, 1)
    owners = torch.searchsorted(room.cumsum(1), starts, right=True).clamp_max_(entries - 1)
    tiled = offset.new_zeros(length, tiles * size).scatter_(1, slots, offset)
    return owners, tiled.view(length, tiles, size), slots


def _powers(x: Tensor, terms: int) -> Tensor:
    """1, x, x², ... along a new first axis."""
    if x.requires_grad:
        orders = torch.arange(terms, dtype=x.dtype, device=x.device)
        return x ** orders.view(-1, *(1,) * x.dim())
    powers = x.new_empty(terms, *x.shape)
    powers[0], powers[1:2], known = 1, x, 1
    while (more := min(known, terms - 1 - known)) > 0:
        torch.mul(powers[1 : more + 1], powers[known], out=powers[known + 1 : known + more + 1])
        known += more
    return powers
