/* Patch relaxation with a sparse factorisation L D U' of each patch's matrix. It follows graph.c.
 *
 * L and U are unit lower triangular, and have the same pattern. There is no pivoting, which suits
 * a matrix whose symmetric part is definite. SIDES is 1 if U = L, and otherwise 2.
 *
 * The factors are computed in double precision, and then rounded to STORED. That error is
 * magnified only by the square root of the condition number, and that of a rounded inverse by all
 * of it. The residual is computed from the matrix itself.
 */
#ifdef __AVX__
#include <immintrin.h>
#endif

#define OTHER(side) (SIDES - 1 - (side))
#define IS_FIXED (sizeof(STORED) == 2)

typedef STORED Rounded[TILE][TILE];
typedef Vector Exact[SIDES][TILE];

typedef struct {
  int64_t patches;
  int64_t *start;        /* patch p has the nodes from start[p] to start[p + 1], */
  int32_t *nodes;        /* in the order of their elimination */
  int64_t *column_start; /* each has a column of the factors, whose first tile is the diagonal */
  uint16_t *rows;        /* of each tile, within its patch */
  Rounded *lower, *upper; /* the same if SIDES is 1 */
  float (*inverse_pivots)[TILE];
  float (*units)[SIDES][TILE]; /* of each column, for entries of 16 bits */
} Factors;

enum { NO_MEMORY, SINGULAR, TOO_ROUGH, SOUND }; /* factors, from the worst to the best */

/* List the rows of column j, and return their count. The column passes its pattern on to the
 * first row below its diagonal, so the columns must be taken in their order. */
static int find_rows(int n, uint64_t graph[n][WORDS(n)], int j, uint16_t *rows) {
  FOR(w, j / 64) graph[j][w] = 0;
  graph[j][j / 64] &= ~(uint64_t)0 << j % 64;
  SET(graph[j], j);
  const int count = list_bits(graph[j], WORDS(n), rows);
  if (count > 1) FOR(w, WORDS(n)) graph[rows[1]][w] |= graph[j][w];
  return count;
}

/* Fill column_start. `graph` has room for the largest patch. */
void count_tiles(const Matrix *a, const Factors *f, int32_t *place, void *graph) {
  FOR(p, f->patches) {
    const int32_t *nodes = f->nodes + f->start[p];
    const int n = f->start[p + 1] - f->start[p];
    int64_t *column_start = f->column_start + f->start[p];
    uint16_t rows[n];
    enter(place, nodes, n);
    fill_graph(a, nodes, n, place, graph);
    FOR(j, n) column_start[j + 1] = column_start[j] + find_rows(n, graph, j, rows);
    leave(place, nodes, n);
  }
}

/* A column of the factors in double precision. It has `tiles` only from its first update until it
 * is finished, so that few have at any time. */
typedef struct {
  int size;
  const uint16_t *rows;
  Exact *tiles;
} Column;

/* The last side gets a row of the matrix. If there are two, side 0 gets its column.
 * Returns 0 if there is no memory. */
static int load_column(Column *column, const Matrix *a, const int32_t *nodes, int n,
                       const int32_t *place) {
  const int j = column->rows[0];
  uint16_t tile_of[n];
  if (!(column->tiles = aligned_alloc(sizeof(Vector), sizeof(Exact) * column->size))) return 0;
  memset(column->tiles, 0, sizeof(Exact) * column->size);
  FOR(t, column->size) tile_of[column->rows[t]] = t;
  EACH_ENTRY(e, a, nodes[j]) {
    if (place[e->column] < j) continue;
    Vector *tile = column->tiles[tile_of[place[e->column]]][SIDES - 1];
    LANES(r) LANES(c) tile[r][c] = value_of(a, e, r, c);
  }
  if (SIDES == 2) FOR(t, column->size) EACH_ENTRY(e, a, nodes[column->rows[t]]) {
    if (e->column == nodes[j]) LANES(r) LANES(c) column->tiles[t][0][c][r] = value_of(a, e, r, c);
  }
  return 1;
}

/* Eliminate within a column of tiles. Returns 0 if a pivot is zero. */
static int finish_column(Column column, double pivots[TILE]) {
  Exact *tiles = column.tiles;
  FOR(c, TILE) {
    if ((pivots[c] = tiles[0][0][c][c]) == 0) return 0;
    const double inverse = 1 / pivots[c];
    FOR(side, SIDES) {
      FOR(r, c + 1) tiles[0][side][c][r] = 0;
      FOR(t, column.size) tiles[t][side][c] *= inverse;
    }
    FOR(side, SIDES) for (int later = c + 1; later < TILE; later++) {
      const double factor = pivots[c] * tiles[0][OTHER(side)][c][later];
      FOR(t, column.size) tiles[t][side][later] -= factor * tiles[t][side][c];
    }
  }
  return 1;
}

/* Take a finished column, from its tile `first` on, out of the column of that tile's row. */
INLINE void subtract_column(Column source, int first, const double pivots[TILE], Column target) {
  FOR(side, SIDES) {
    double factors[TILE][TILE];
    LANES(m) LANES(c) factors[m][c] = pivots[m] * source.tiles[first][OTHER(side)][m][c];
    for (int t = first, u = 0; t < source.size; t++, u++) {
      while (target.rows[u] != source.rows[t]) u++;
      Vector tile[TILE];
      LANES(m) tile[m] = source.tiles[t][side][m];
      LANES(c) {
        Vector sum = target.tiles[u][side][c];
        LANES(m) sum -= tile[m] * factors[m][c];
        target.tiles[u][side][c] = sum;
      }
    }
  }
}

/* Store a finished column, as the column `at` of all patches. */
static void round_column(const Factors *f, int64_t at, Column column, const double pivots[TILE]) {
  LANES(c) f->inverse_pivots[at][c] = 1 / pivots[c];
  FOR(side, SIDES) FOR(c, TILE) {
    Rounded *rounded = (side ? f->upper : f->lower) + f->column_start[at];
    double largest = 1e-30;
    FOR(t, column.size) LANES(r) largest = fmax(largest, fabs(column.tiles[t][side][c][r]));
    f->units[at][side][c] = IS_FIXED ? largest / 32767 : 1;
    const double inverse = 1 / (double)f->units[at][side][c];
    FOR(t, column.size) LANES(r) {
      const double entry = column.tiles[t][side][c][r];
      rounded[t][c][r] = IS_FIXED ? rint(inverse * entry) : entry;
    }
  }
}

/* Right-looking elimination on patch p. */
static int eliminate(const Matrix *a, const Factors *f, int64_t p, const int32_t *place,
                     void *graph) {
  const int32_t *nodes = f->nodes + f->start[p];
  const int n = f->start[p + 1] - f->start[p];
  int verdict = SOUND;
  Column columns[n];
  fill_graph(a, nodes, n, place, graph);
  FOR(j, n) {
    uint16_t *rows = f->rows + f->column_start[f->start[p] + j];
    columns[j] = (Column){find_rows(n, graph, j, rows), rows, NULL};
  }
  FOR(j, n) {
    Column *column = columns + j;
    double pivots[TILE];
    for (int t = 0; t < column->size && verdict == SOUND; t++) {
      Column *target = columns + column->rows[t];
      if (!target->tiles && !load_column(target, a, nodes, n, place)) verdict = NO_MEMORY;
    }
    if (verdict == SOUND && !finish_column(*column, pivots)) verdict = SINGULAR;
    if (verdict == SOUND) {
      for (int t = 1; t < column->size; t++) {
        subtract_column(*column, t, pivots, columns[column->rows[t]]);
      }
      round_column(f, f->start[p] + j, *column, pivots);
    }
    free(column->tiles);
  }
  return verdict;
}

INLINE Vector column_of(const Rounded tile, int c) {
  const STORED *entries = (const STORED *)tile + TILE * c;
#ifdef __AVX__
  if (IS_FIXED) return _mm256_cvtepi32_pd(_mm_cvtepi16_epi32(_mm_loadl_epi64((const void *)entries)));
  if (sizeof(STORED) == 4) return _mm256_cvtps_pd(_mm_loadu_ps((const void *)entries));
#endif
  return (Vector){entries[0], entries[1], entries[2], entries[3]};
}

/* Overwrite y with the solution of L D U' x = y on patch p. */
static void solve(const Factors *f, int64_t p, Vector *restrict y) {
  const int64_t first = f->start[p], n = f->start[p + 1] - first;
  const int64_t *column_start = f->column_start + first;
  const Rounded *lower = f->lower, *upper = f->upper;
  const uint16_t *rows = f->rows;
  FOR(j, n) {
    Vector own = y[j];
    double factors[TILE];
    LANES(c) {
      factors[c] = own[c] * f->units[first + j][0][c];
      own -= column_of(lower[column_start[j]], c) * factors[c];
    }
    for (int64_t t = column_start[j] + 1, end = column_start[j + 1]; t < end; t++) {
      Vector sum = y[rows[t]];
      LANES(c) sum -= column_of(lower[t], c) * factors[c];
      y[rows[t]] = sum;
    }
    Vector inverse_pivots = {0};
    LANES(c) inverse_pivots[c] = f->inverse_pivots[first + j][c];
    y[j] = own * inverse_pivots;
  }
  for (int64_t j = n - 1; j >= 0; j--) {
    Vector sums[TILE] = {0}, own = y[j];
    for (int64_t t = column_start[j + 1] - 1, end = column_start[j]; t > end; t--) {
      LANES(c) sums[c] += column_of(upper[t], c) * y[rows[t]];
    }
    LANES(back) {
      const int c = TILE - 1 - back;
      const Vector sum = sums[c] + column_of(upper[column_start[j]], c) * own;
      double total = 0;
      LANES(r) total += sum[r];
      own[c] -= total * f->units[first + j][SIDES - 1][c];
    }
    y[j] = own;
  }
}

/* How far rounding has spoilt the factors of patch p: the relative change that one step of
 * iterative refinement makes to the solution for an irregular right side. */
static double defect(const Matrix *a, const Factors *f, int64_t p, const int32_t *place) {
  const int32_t *nodes = f->nodes + f->start[p];
  const int n = f->start[p + 1] - f->start[p];
  Vector x[n], change[n];
  FOR(i, n) {
    x[i] = (Vector){0};
    LANES(r) x[i][r] = (TILE * i + r + 1) * (TILE * i + r + 1) % 101 - 50.5;
    change[i] = x[i];
  }
  solve(f, p, x);
  FOR(i, n) EACH_ENTRY(e, a, nodes[i]) {
    const int j = place[e->column];
    if (j >= 0) LANES(r) LANES(c) change[i][r] -= value_of(a, e, r, c) * x[j][c];
  }
  solve(f, p, change);
  double squares[2] = {0};
  FOR(i, n) LANES(r) squares[0] += x[i][r] * x[i][r], squares[1] += change[i][r] * change[i][r];
  return sqrt(squares[1] / squares[0]);
}

/* It stops at the first patch that is not SOUND: whose defect is over `limit`, if that is
 * positive. `graph` has room for the largest patch. */
int factorise(const Matrix *a, const Factors *f, double limit, int32_t *place, void *graph) {
  FOR(p, f->patches) {
    const int32_t *nodes = f->nodes + f->start[p];
    const int n = f->start[p + 1] - f->start[p];
    enter(place, nodes, n);
    const int verdict = eliminate(a, f, p, place, graph);
    if (verdict != SOUND) return verdict;
    if (limit > 0 && defect(a, f, p, place) > limit) return TOO_ROUGH;
    leave(place, nodes, n);
  }
  return SOUND;
}

/* For the patches start, start + step, ..., add to x the solution for the residual b - A `at`.
 * The sweep is multiplicative if `at` is x. */
void relax(const Matrix *a, const Factors *f, int64_t start, int64_t stop, int64_t step,
           const Node *b, const Node *at, Node *x) {
  for (int64_t p = start; p != stop; p += step) {
    const int32_t *nodes = f->nodes + f->start[p];
    const int n = f->start[p + 1] - f->start[p];
    Vector y[n];
    FOR(i, n) y[i] = residual_on(a, nodes[i], b, at);
    solve(f, p, y);
    FOR(i, n) LANES(r) x[nodes[i]][r] += y[i][r];
  }
}
