/* Patch relaxation with a sparse factorisation L D U' of each patch's matrix. It follows tiles.c.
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
#define WORDS(n) (((n) + 63) / 64)
#define SET(bits, i) ((bits)[(i) / 64] |= (uint64_t)1 << (i) % 64)
#define CLEAR(bits, i) ((bits)[(i) / 64] &= ~((uint64_t)1 << (i) % 64))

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

enum { SINGULAR, TOO_ROUGH, SOUND }; /* factors, from the worst to the best */

/* The symmetric pattern of a patch's matrix, off the diagonal, as a set of bits for each node. */
static void fill_graph(const Matrix *a, const int32_t *nodes, int n, const int32_t *place,
                       uint64_t graph[n][WORDS(n)]) {
  memset(graph, 0, sizeof(uint64_t[n][WORDS(n)]));
  FOR(i, n) EACH_ENTRY(e, a, nodes[i]) {
    const int j = place[e->column];
    if (j >= 0 && j != i) SET(graph[i], j), SET(graph[j], i);
  }
}

INLINE int list_bits(const uint64_t *bits, int words, uint16_t *list) {
  int count = 0;
  FOR(w, words) for (uint64_t rest = bits[w]; rest; rest &= rest - 1) {
    list[count++] = 64 * w + __builtin_ctzll(rest);
  }
  return count;
}

INLINE int64_t count_bits(const uint64_t *bits, int words) {
  int64_t count = 0;
  FOR(w, words) count += __builtin_popcountll(bits[w]);
  return count;
}

/* Order each patch's nodes by approximate minimum fill, and count the tiles of each column.
 * The fill of a node is taken as the pairs of its neighbours, less those of its latest clique.
 * `place` is -1 for every node, on return too. `work` has room for the largest graph. */
void order_nodes(const Matrix *a, const Factors *f, int32_t *place, void *work) {
  FOR(p, f->patches) {
    const int n = f->start[p + 1] - f->start[p], words = WORDS(n);
    int32_t *nodes = f->nodes + f->start[p], given[n], fill[n];
    int64_t *column_start = f->column_start + f->start[p];
    uint64_t(*graph)[words] = work;
    uint16_t clique[n];
    FOR(i, n) place[given[i] = nodes[i]] = i;
    fill_graph(a, given, n, place, graph);
    FOR(i, n) {
      const int64_t degree = count_bits(graph[i], words);
      fill[i] = degree * (degree - 1) / 2;
    }
    FOR(k, n) {
      int32_t least = INT32_MAX, best = 0;
      FOR(i, n) least = fill[i] < least ? fill[i] : least;
      while (fill[best] != least) best++;
      const int64_t size = list_bits(graph[best], words, clique);
      FOR(m, size) {
        const int i = clique[m];
        FOR(w, words) graph[i][w] |= graph[best][w];
        CLEAR(graph[i], i), CLEAR(graph[i], best);
        const int64_t degree = count_bits(graph[i], words);
        fill[i] = (degree * (degree - 1) - (size - 1) * (size - 2)) / 2;
      }
      fill[best] = INT32_MAX;
      place[nodes[k] = given[best]] = -1;
      column_start[k + 1] = column_start[k] + 1 + size;
    }
  }
}

/* One patch while it is factorised. Tile t of its column j lies in the row rows[t]. */
typedef struct {
  int n;
  const int64_t *column_start;
  uint16_t *rows;
  Exact *exact; /* tile t is exact[t - column_start[0]] */
} Patch;

#define EACH_TILE(t, patch, j) \
  for (int64_t t = (patch).column_start[j]; t < (patch).column_start[(j) + 1]; t++)
#define EXACT(patch, t) (patch).exact[(t) - (patch).column_start[0]]

/* A column passes its pattern on to the first row below its diagonal. */
static void find_rows(Patch patch, uint64_t graph[patch.n][WORDS(patch.n)]) {
  const int words = WORDS(patch.n);
  FOR(j, patch.n) {
    uint16_t *rows = patch.rows + patch.column_start[j];
    FOR(w, j / 64) graph[j][w] = 0;
    graph[j][j / 64] &= ~(uint64_t)0 << j % 64;
    SET(graph[j], j);
    if (list_bits(graph[j], words, rows) > 1) FOR(w, words) graph[rows[1]][w] |= graph[j][w];
  }
}

static int64_t tile_at(Patch patch, int row, int column) {
  int64_t low = patch.column_start[column], high = patch.column_start[column + 1] - 1;
  while (low < high) {
    const int64_t middle = (low + high) / 2;
    if (patch.rows[middle] < row) low = middle + 1;
    else high = middle;
  }
  return low;
}

/* Side 0 gets the lower triangle of the matrix, and side 1 that of its transpose. */
static void load_patch(Patch patch, const Matrix *a, const int32_t *nodes, const int32_t *place) {
  memset(patch.exact, 0, sizeof(Exact) * (patch.column_start[patch.n] - patch.column_start[0]));
  FOR(i, patch.n) EACH_ENTRY(e, a, nodes[i]) {
    const int j = place[e->column];
    if (0 <= j && j <= i) {
      Vector *tile = EXACT(patch, tile_at(patch, i, j))[0];
      LANES(r) LANES(c) tile[c][r] = value_of(a, e, r, c);
    }
    if (SIDES == 2 && j >= i) {
      Vector *tile = EXACT(patch, tile_at(patch, j, i))[SIDES - 1];
      LANES(r) LANES(c) tile[r][c] = value_of(a, e, r, c);
    }
  }
}

/* Take the finished column k, from its tile `first` on, out of the column of that tile's row. */
INLINE void subtract_column(Patch patch, int k, int64_t first, const double pivots[TILE],
                            Exact *const *targets) {
  FOR(side, SIDES) {
    double factors[TILE][TILE];
    LANES(m) LANES(c) factors[m][c] = pivots[m] * EXACT(patch, first)[OTHER(side)][m][c];
    for (int64_t t = first, end = patch.column_start[k + 1]; t < end; t++) {
      Vector source[TILE], *target = (*targets[patch.rows[t]])[side];
      LANES(m) source[m] = EXACT(patch, t)[side][m];
      LANES(c) {
        Vector sum = target[c];
        LANES(m) sum -= source[m] * factors[m][c];
        target[c] = sum;
      }
    }
  }
}

/* Eliminate within the column j of tiles. Returns 0 if a pivot is zero. */
static int finish_column(Patch patch, int j, double pivots[TILE]) {
  Vector(*diagonal)[TILE] = EXACT(patch, patch.column_start[j]);
  FOR(c, TILE) {
    if ((pivots[c] = diagonal[0][c][c]) == 0) return 0;
    const double inverse = 1 / pivots[c];
    FOR(side, SIDES) {
      FOR(r, c + 1) diagonal[side][c][r] = 0;
      EACH_TILE(t, patch, j) EXACT(patch, t)[side][c] *= inverse;
    }
    FOR(side, SIDES) for (int later = c + 1; later < TILE; later++) {
      const double factor = pivots[c] * diagonal[OTHER(side)][c][later];
      EACH_TILE(t, patch, j) EXACT(patch, t)[side][later] -= factor * EXACT(patch, t)[side][c];
    }
  }
  return 1;
}

/* Left-looking elimination. Each finished column waits in the list of the next row that it has. */
static int eliminate(Patch patch, double pivots[][TILE]) {
  int32_t waiting[patch.n], next_waiting[patch.n];
  int64_t next_tile[patch.n];
  Exact *targets[patch.n];
  FOR(j, patch.n) waiting[j] = -1;
  FOR(j, patch.n) {
    EACH_TILE(t, patch, j) targets[patch.rows[t]] = &EXACT(patch, t);
    for (int k = waiting[j]; k >= 0; k = next_waiting[k]) {
      subtract_column(patch, k, next_tile[k], pivots[k], targets);
    }
    if (!finish_column(patch, j, pivots[j])) return 0;
    next_tile[j] = patch.column_start[j];
    next_waiting[j] = waiting[j];
    for (int k = j, following; k >= 0; k = following) {
      following = next_waiting[k];
      if (++next_tile[k] == patch.column_start[k + 1]) continue;
      next_waiting[k] = waiting[patch.rows[next_tile[k]]];
      waiting[patch.rows[next_tile[k]]] = k;
    }
  }
  return 1;
}

static void round_column(const Factors *f, Patch patch, int j, float units[SIDES][TILE]) {
  FOR(side, SIDES) FOR(c, TILE) {
    double largest = 1e-30;
    EACH_TILE(t, patch, j) LANES(r) largest = fmax(largest, fabs(EXACT(patch, t)[side][c][r]));
    units[side][c] = IS_FIXED ? largest / 32767 : 1;
    EACH_TILE(t, patch, j) LANES(r) {
      const double entry = EXACT(patch, t)[side][c][r];
      (side ? f->upper : f->lower)[t][c][r] = IS_FIXED ? rint(entry / units[side][c]) : entry;
    }
  }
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
    y[j] = (Vector){0};
    LANES(c) y[j][c] = own[c] * f->inverse_pivots[first + j][c];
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
 * positive. `graph` and `exact` have room for the largest patch. */
int factorise(const Matrix *a, const Factors *f, double limit, int32_t *place, void *graph,
              void *exact) {
  FOR(p, f->patches) {
    const int64_t first = f->start[p];
    const Patch patch = {f->start[p + 1] - first, f->column_start + first, f->rows, exact};
    const int32_t *nodes = f->nodes + first;
    double pivots[patch.n][TILE];
    FOR(i, patch.n) place[nodes[i]] = i;
    fill_graph(a, nodes, patch.n, place, graph);
    find_rows(patch, graph);
    load_patch(patch, a, nodes, place);
    if (!eliminate(patch, pivots)) return SINGULAR;
    FOR(j, patch.n) {
      LANES(c) f->inverse_pivots[first + j][c] = 1 / pivots[j][c];
      round_column(f, patch, j, f->units[first + j]);
    }
    if (limit > 0 && defect(a, f, p, place) > limit) return TOO_ROUGH;
    FOR(i, patch.n) place[nodes[i]] = -1;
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
