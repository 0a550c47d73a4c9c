/* The set-up of patch relaxation on a matrix of SIZE x SIZE blocks, which need not be symmetric.
 *
 * Rows are divided by their diagonal block, so that only the WIDTH other blocks are kept. In each
 * patch, a set of members that do not touch each other (the "loose" ones: every second facet
 * round an edge) is eliminated, which then costs no storage. Only the inverse Schur complement of
 * the others, the "core", is kept: a quarter of the whole inverse.
 *
 * Entries are kept as STORED: double, float, or 16-bit multiples of a unit, of which each row and
 * each inverse has its own. Arithmetic is in REAL: double, which makes a sweep a linear map to
 * round-off, or with 16-bit entries float, with SINGLE_ARITHMETIC.
 */
#include <tgmath.h>
#include <stdint.h>
#include <string.h>

#define INLINE static inline __attribute__((always_inline))
#define FOR(i, n) for (int i = 0; i < (n); i++)
#define UNROLLED _Pragma("GCC unroll 12")
#define EACH_ENTRY(r, c) FOR(r, SIZE) FOR(c, SIZE)
#define EACH_BIT(s, mask) \
  for (uint64_t bits_ = (mask), s; bits_ && (s = __builtin_ctzll(bits_), 1); bits_ &= bits_ - 1)

/* With an even SIZE two columns are interleaved, which fills vectors of four without padding. */
#define GROUP (2 - SIZE % 2)
typedef STORED Block[SIZE * SIZE];
#define ENTRY(block, r, c) (block)[((c) / GROUP * SIZE + (r)) * GROUP + (c) % GROUP]

#define IS_FIXED (sizeof(STORED) == 2)
#define TIMES(unit, value) ((IS_FIXED ? (REAL)(unit) : 1) * (value))

typedef struct {
  int32_t row;
  MASK core, other; /* the row's blocks that lead into the core, and elsewhere */
} Member;

typedef struct {
  int64_t rows, patches;
  int32_t (*columns)[WIDTH]; /* -1 where a row has fewer blocks */
  Block (*blocks)[WIDTH];
  Block *inverse_diagonal; /* of the rank's own rows, in the order of the matrix */
  float *row_unit, *diagonal_unit, *inverse_unit;
  int64_t *start;     /* patch p is members[start[p]:start[p + 1]], */
  int32_t *core_size; /* of which the last core_size[p] are the core */
  Member *members;
  int64_t *inverse_start;
  Block *inverses;
  double limit; /* on the entries of an inverse, which magnify the rounding of all others */
} Smoother;

enum { SINGULAR, TOO_LARGE, SOUND }; /* an inverse, from the worst to the best */

/* Gauss-Jordan in place, with row pivoting. Returns 0 for a singular matrix. */
INLINE int invert(const int n, REAL a[restrict n][n]) {
  int swapped[n];
  REAL pivot_row[n];
  FOR(k, n) {
    int best = k;
    for (int r = k + 1; r < n; r++)
      if (fabs(a[r][k]) > 4 * fabs(a[best][k])) best = r;
    if (a[best][k] == 0) return 0;
    swapped[k] = best;
    const REAL inverse = 1 / a[best][k];
    FOR(c, n) pivot_row[c] = a[best][c] * inverse;
    if (best != k) FOR(c, n) a[best][c] = a[k][c];
    FOR(r, n) {
      const REAL factor = a[r][k];
      FOR(c, n) a[r][c] -= factor * pivot_row[c];
      a[r][k] = -factor * inverse;
    }
    FOR(c, n) a[k][c] = pivot_row[c];
    a[k][k] = inverse;
  }
  for (int k = n - 1; k >= 0; k--)
    if (swapped[k] != k) FOR(r, n) {
        const REAL kept = a[r][k];
        a[r][k] = a[r][swapped[k]];
        a[r][swapped[k]] = kept;
      }
  return 1;
}

/* The same with whole blocks as pivots, which passes over a large matrix SIZE times less often. */
INLINE int invert_by_blocks(const int n, REAL a[restrict n][n]) {
  for (int k = 0; k < n; k += SIZE) {
    REAL pivot[SIZE][SIZE], pivot_rows[SIZE][n];
    EACH_ENTRY(r, c) pivot[r][c] = a[k + r][k + c], a[k + r][k + c] = r == c;
    if (!invert(SIZE, pivot)) return 0;
    FOR(r, SIZE) FOR(c, n) {
      REAL sum = 0;
      UNROLLED FOR(j, SIZE) sum += pivot[r][j] * a[k + j][c];
      pivot_rows[r][c] = sum;
    }
    FOR(r, n) {
      if (k <= r && r < k + SIZE) continue;
      REAL factors[SIZE];
      FOR(j, SIZE) factors[j] = a[r][k + j], a[r][k + j] = 0;
      FOR(c, n) {
        REAL sum = a[r][c];
        UNROLLED FOR(j, SIZE) sum -= factors[j] * pivot_rows[j][c];
        a[r][c] = sum;
      }
    }
    memcpy(a[k], pivot_rows, sizeof pivot_rows);
  }
  return 1;
}

/* Round a matrix of rows x columns blocks into `kept`. Returns the size of its largest entry. */
INLINE REAL keep(const int rows, const int columns, const REAL a[][SIZE * columns],
                   Block *restrict kept, float *unit) {
  REAL largest = 0;
  FOR(i, SIZE * rows * SIZE * columns) largest = fmax(largest, fabs(((const REAL *)a)[i]));
  *unit = fmax(largest, 1e-30) / 32767;
  const REAL inverse = 1 / (REAL)*unit;
  FOR(i, rows) FOR(j, columns) EACH_ENTRY(r, c) {
    const REAL entry = a[SIZE * i + r][SIZE * j + c];
    ENTRY(kept[i * columns + j], r, c) = IS_FIXED ? rint(inverse * entry) : entry;
  }
  return largest;
}

/* Keep `count` block rows of the matrix from `first` on. Row i has the place slot[i].
 * This and invert_cores stop at the first inverse that is not SOUND. */
int store_rows(const Smoother *s, int64_t first, int64_t count, const int32_t *slot,
               const double (*values)[SIZE][SIZE + SIZE * WIDTH]) {
  for (int64_t i = first; i < first + count; i++) {
    REAL diagonal[SIZE][SIZE], scaled[SIZE][SIZE * WIDTH] = {0};
    EACH_ENTRY(r, c) diagonal[r][c] = values[i - first][r][c];
    if (!invert(SIZE, diagonal)) return SINGULAR;
    if (keep(1, 1, diagonal, s->inverse_diagonal + i, s->diagonal_unit + i) >= s->limit)
      return TOO_LARGE;
    FOR(r, SIZE) FOR(k, SIZE) FOR(c, SIZE * WIDTH) {
      scaled[r][c] += diagonal[r][k] * (REAL)values[i - first][k][SIZE + c];
    }
    keep(1, WIDTH, scaled, s->blocks[slot[i]], s->row_unit + slot[i]);
  }
  return SOUND;
}

/* Split each patch into loose members and core. `place` is -1 for every column, on return too. */
void split_patches(const Smoother *s, int32_t *place) {
  enum { OPEN, LOOSE, CORE, OUTSIDE };
  for (int64_t p = 0; p < s->patches; p++) {
    Member *members = s->members + s->start[p];
    const int n = s->start[p + 1] - s->start[p];
    int row[n], kind[n + 1], neighbour[n][WIDTH];
    FOR(m, n) place[row[m] = members[m].row] = m, kind[m] = OPEN;
    kind[n] = OUTSIDE;
    FOR(m, n) FOR(b, WIDTH) {
      const int32_t column = s->columns[row[m]][b];
      neighbour[m][b] = column >= 0 && place[column] >= 0 ? place[column] : n;
    }
    /* Loosen the member with the fewest open neighbours, which walks round a ring. */
    int loose = 0;
    for (;; loose++) {
      int best = -1, fewest = WIDTH + 1;
      FOR(m, n) {
        if (kind[m] != OPEN) continue;
        int open = 0;
        FOR(b, WIDTH) open += kind[neighbour[m][b]] == OPEN;
        if (open < fewest) best = m, fewest = open;
      }
      if (best < 0) break;
      kind[best] = LOOSE;
      FOR(b, WIDTH) if (kind[neighbour[best][b]] == OPEN) kind[neighbour[best][b]] = CORE;
      FOR(m, n) if (kind[m] == OPEN) FOR(b, WIDTH) if (neighbour[m][b] == best) kind[m] = CORE;
    }
    s->core_size[p] = n - loose;
    int next[] = {[LOOSE] = 0, [CORE] = loose};
    FOR(m, n) {
      Member member = {.row = row[m]};
      FOR(b, WIDTH) {
        if (kind[neighbour[m][b]] == CORE) member.core |= (MASK)1 << b;
        else if (s->columns[row[m]][b] >= 0) member.other |= (MASK)1 << b;
      }
      members[next[kind[m]]++] = member;
      place[row[m]] = -1;
    }
  }
}

INLINE void read_block(const Smoother *s, int32_t row, int b, REAL block[restrict SIZE][SIZE]) {
  EACH_ENTRY(r, c) block[r][c] = TIMES(s->row_unit[row], ENTRY(s->blocks[row][b], r, c));
}

INLINE int invert_core(const Smoother *s, int64_t p, const int32_t *place, const int core,
                       REAL schur[restrict SIZE * core][SIZE * core]) {
  const Member *members = s->members + s->start[p];
  const int loose = s->start[p + 1] - s->start[p] - core;
  memset(schur, 0, sizeof(REAL[SIZE * core][SIZE * core]));
  FOR(m, core) {
    const int32_t row = members[loose + m].row;
    FOR(r, SIZE) schur[SIZE * m + r][SIZE * m + r] = 1;
    EACH_BIT(b, members[loose + m].core | members[loose + m].other) {
      const int via = place[s->columns[row][b]];
      if (via < 0) continue;
      REAL left[SIZE][SIZE], right[SIZE][SIZE];
      read_block(s, row, b, left);
      if (via >= loose) {
        EACH_ENTRY(r, c) schur[SIZE * m + r][SIZE * (via - loose) + c] += left[r][c];
      } else {
        EACH_BIT(e, members[via].core) {
          const int to = place[s->columns[members[via].row][e]] - loose;
          read_block(s, members[via].row, e, right);
          FOR(r, SIZE) EACH_ENTRY(k, c) {
            schur[SIZE * m + r][SIZE * to + c] -= left[r][k] * right[k][c];
          }
        }
      }
    }
  }
  const int n = SIZE * core;
  if (!(n > 24 ? invert_by_blocks(n, schur) : invert(n, schur))) return SINGULAR;
  Block *inverse = s->inverses + s->inverse_start[p];
  return keep(core, core, schur, inverse, s->inverse_unit + p) < s->limit ? SOUND : TOO_LARGE;
}

/* `work` has room for the largest core's matrix. */
int invert_cores(const Smoother *s, int32_t *place, void *work) {
  for (int64_t p = 0; p < s->patches; p++) {
    const Member *members = s->members + s->start[p];
    const int n = s->start[p + 1] - s->start[p], core = s->core_size[p];
    if (!core) continue;
    FOR(m, n) place[members[m].row] = m;
    /* The usual sizes get code of their own, unless that would be slow to compile. */
    const int usual = SIZE <= 6 ? core : 0;
    const int verdict = usual == 2   ? invert_core(s, p, place, 2, work)
                        : usual == 3 ? invert_core(s, p, place, 3, work)
                                     : invert_core(s, p, place, core, work);
    if (verdict != SOUND) return verdict;
    FOR(m, n) place[members[m].row] = -1;
  }
  return SOUND;
}
