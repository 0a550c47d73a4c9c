/* A matrix of SIZE x SIZE blocks, kept as those of their TILE x TILE parts that are not zero.
 *
 * A node is a run of TILE unknowns, so block row i has the nodes from NODES * i on.
 * Tiles are stored by columns, and each column is read as a vector of four. So an array of
 * tiles has one to spare, and the lanes from TILE on mean nothing.
 */
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#define INLINE static inline __attribute__((always_inline))
#define FOR(i, n) for (int64_t i = 0; i < (n); i++)
#define LANES(i) _Pragma("GCC unroll 4") for (int i = 0; i < TILE; i++)
#define NODES (SIZE / TILE)

typedef double Vector __attribute__((vector_size(32), aligned(8), may_alias));
typedef double Tile[TILE][TILE];
typedef double Node[TILE];

typedef struct {
  int32_t column;
  int32_t tile; /* -1 - t stands for the transpose of the tile t */
} Entry;

typedef struct {
  int64_t (*spans)[2]; /* node i has the entries from spans[i][0] to spans[i][1], */
  Entry *entries;      /* of which the transposed ones come first */
  Tile *tiles;
} Matrix;

#define EACH_ENTRY(e, matrix, node)                                   \
  for (const Entry *e = (matrix)->entries + (matrix)->spans[node][0], \
                   *end_ = (matrix)->entries + (matrix)->spans[node][1]; e < end_; e++)

INLINE double value_of(const Matrix *a, const Entry *e, int r, int c) {
  return e->tile < 0 ? a->tiles[-1 - e->tile][r][c] : a->tiles[e->tile][c][r];
}

/* b - A x, on one node. */
INLINE Vector residual_on(const Matrix *a, int32_t node, const Node *b, const Node *x) {
  Vector plain[TILE] = {0}, transposed[TILE] = {0}, residual = {0};
  const Entry *e = a->entries + a->spans[node][0], *end = a->entries + a->spans[node][1];
  for (; e < end && e->tile < 0; e++) {
    Vector values = {0};
    LANES(c) values[c] = x[e->column][c];
    LANES(r) transposed[r] += *(const Vector *)a->tiles[-1 - e->tile][r] * values;
  }
  for (; e < end; e++) {
    LANES(c) plain[c] += *(const Vector *)a->tiles[e->tile][c] * x[e->column][c];
  }
  LANES(r) {
    residual[r] = b[node][r];
    LANES(c) residual[r] -= plain[c][r] + transposed[r][c];
  }
  return residual;
}

/* The tile that has been stored for a row and a column, or -1. */
static int32_t stored_tile(const Matrix *a, int32_t row, int32_t column) {
  EACH_ENTRY(e, a, row) if (e->column == column && e->tile >= 0) return e->tile;
  return -1;
}

/* Append `count` block rows, of which row i has the place slots[i]. Of the `stored` rows,
 * those still to come have empty spans. `used` counts the entries and the tiles.
 * A symmetric matrix keeps only one of two tiles that mirror each other. */
void append_rows(const Matrix *a, int64_t is_symmetric, int64_t stored, int64_t width,
                 const int32_t (*columns)[width], int64_t count, const int32_t *slots,
                 const double (*values)[NODES][TILE][1 + width][NODES][TILE], int64_t *used) {
  FOR(i, count) FOR(part, NODES) {
    const int32_t node = NODES * slots[i] + part;
    const int64_t first = used[0];
    int64_t first_plain = first;
    FOR(b, 1 + width) FOR(other, NODES) {
      const int32_t block = b ? columns[slots[i]][b - 1] : slots[i];
      int is_zero = 1;
      LANES(r) LANES(c) is_zero &= values[i][part][r][b][other][c] == 0;
      if (block < 0 || is_zero) continue;
      const int32_t column = NODES * block + other;
      const int32_t mirror = is_symmetric && block < stored ? stored_tile(a, column, node) : -1;
      if (mirror >= 0) {
        a->entries[used[0]++] = a->entries[first_plain];
        a->entries[first_plain++] = (Entry){column, -1 - mirror};
      } else {
        LANES(r) LANES(c) a->tiles[used[1]][c][r] = values[i][part][r][b][other][c];
        a->entries[used[0]++] = (Entry){column, used[1]++};
      }
    }
    a->spans[node][0] = first;
    a->spans[node][1] = used[0];
  }
}
