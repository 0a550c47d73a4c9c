"""The rows of a layout as a sparse matrix of small tiles, which tiles.c describes."""

from pathlib import Path

import numpy as np

from mcsflow.backend.compiled import Library, Record
from mcsflow.backend.exchange import Exchange, owners_of
from mcsflow.common.chunks import chunks

from .layout import Layout
from .rows import BlockRows


def tile_size(block_size: int) -> int:
    """The side of a tile. It divides that of a block, and fits a vector of four."""
    return next(size for size in (3, 4, 2, 1) if block_size % size == 0)


def _ranges(starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The runs of `counts` consecutive numbers from each of `starts` on, one after the other."""
    return np.arange(counts.sum()) + (starts - (np.cumsum(counts) - counts)).repeat(counts)


class TiledMatrix:
    """The stored rows of `layout`, in double precision. Collective."""

    def __init__(self, layout: Layout, rows: BlockRows) -> None:
        self.layout = layout
        size = tile_size(layout.size)
        self.nodes_per_row = layout.size // size
        macros = {"SIZE": layout.size, "TILE": size}
        library = Library([Path(__file__).with_name("tiles.c")], macros, layout.comm)

        # Only the pages that are written take memory, and the rest is then given back.
        most = layout.owned * (1 + layout.width) * self.nodes_per_row**2
        self.spans = np.zeros((layout.stored, self.nodes_per_row, 2), np.int64)
        self.entries = np.empty((most, 2), np.int32)
        self.tiles = np.empty((most, size, size))
        used = np.zeros(2, np.int64)
        shape = (int(rows.is_symmetric), layout.stored, layout.width, layout.columns)
        for chunk in chunks(layout.owned):
            places = (chunk.stop - chunk.start, layout.slots[chunk])
            library.call("append_rows", self.record, *shape, *places, rows.values(chunk), used)
        self._resize(*used)
        if layout.comm.size > 1:
            self._fetch_foreign_rows(*used)

    @property
    def record(self) -> Record:
        """The struct `Matrix` of tiles.c."""
        return Record(self.spans, self.entries, self.tiles)

    @property
    def bytes(self) -> int:
        return self.spans.nbytes + self.entries.nbytes + self.tiles.nbytes

    def _resize(self, entries: int, tiles: int) -> None:
        self.entries.resize((entries, 2), refcheck=False)
        self.tiles.resize((tiles + 1, *self.tiles.shape[1:]), refcheck=False)
        self.tiles[-1] = 0

    def _fetch_foreign_rows(self, own_entries: int, own_tiles: int) -> None:
        """Append the rows of other ranks: first their spans, then their entries and tiles."""
        layout = self.layout
        comm = layout.comm
        layout.stored_halo.broadcast(self.spans, self.spans)
        foreign = np.setdiff1d(np.arange(layout.stored), layout.slots)
        starts, stops = self.spans[foreign].reshape(-1, 2).T
        counts = stops - starts
        ends = own_entries + np.cumsum(counts)
        spans = np.column_stack([ends - counts, ends])
        self.spans[foreign] = spans.reshape(-1, self.nodes_per_row, 2)

        owners, _ = owners_of(layout.rows[foreign], layout.bounds)
        owners = owners.repeat(self.nodes_per_row).repeat(counts)
        exchange = Exchange(
            comm, own_entries, np.arange(len(owners)), owners, _ranges(starts, counts)
        )
        nodes = self.nodes_per_row * layout.rows[:, None] + np.arange(self.nodes_per_row)
        nodes = nodes.ravel().astype(np.int64)
        columns = np.empty(len(owners), np.int64)
        tiles = np.empty(len(owners), np.int32)
        exchange.broadcast(nodes[self.entries[:, 0]], columns)
        exchange.broadcast(self.entries[:, 1].copy(), tiles)

        is_transposed = tiles < 0
        keys = np.where(is_transposed, -1 - tiles, tiles).astype(np.int64) * comm.size + owners
        keys, places = np.unique(keys, return_inverse=True)
        places += own_tiles
        order = np.argsort(nodes)
        self._resize(own_entries + len(owners), own_tiles + len(keys))
        self.entries[own_entries:, 0] = order[np.searchsorted(nodes[order], columns)]
        self.entries[own_entries:, 1] = np.where(is_transposed, -1 - places, places)
        sources, owners = np.divmod(keys, comm.size)
        exchange = Exchange(comm, own_tiles, np.arange(len(keys)), owners, sources)
        exchange.broadcast(self.tiles[:own_tiles], self.tiles[own_tiles:-1])
