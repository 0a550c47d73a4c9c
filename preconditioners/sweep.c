/* Sweeps over the patches that factor.c has prepared. */
#ifdef __AVX__
#include <immintrin.h>
#endif

#define AHEAD 24 /* how many rows early the memory is asked */

/* A Part holds ROWS rows of a product, each as the sums over its even and its odd columns. */
#if GROUP == 1
#define ROWS 1
typedef REAL Rows, Part;

INLINE Part product(const STORED *a, const REAL *x) { return *a * *x; }
INLINE Rows rows_of(Part part) { return part; }

#elif SINGLE_ARITHMETIC
#ifdef __AVX512F__
#define ROWS 8
#else
#define ROWS 4
#endif
typedef float Rows __attribute__((vector_size(4 * ROWS)));
typedef float Part __attribute__((vector_size(8 * ROWS)));
typedef int32_t Integers __attribute__((vector_size(8 * ROWS)));
typedef uint64_t Pairs __attribute__((vector_size(8 * ROWS)));
typedef uint32_t Halves __attribute__((vector_size(4 * ROWS)));

/* Rows past the block's last are read too, and never stored. */
INLINE Part product(const STORED *a, const float *x) {
#ifdef __AVX512F__
  const Integers entries = (Integers)_mm512_cvtepi16_epi32(_mm256_loadu_si256((const void *)a));
#else
  Integers entries;
  UNROLLED FOR(l, 2 * ROWS) entries[l] = a[l];
#endif
  uint64_t pair;
  memcpy(&pair, x, sizeof pair);
  return __builtin_convertvector(entries, Part) * (Part)((Pairs){0} + pair);
}

INLINE Rows rows_of(Part part) {
  const Part sums = part + (Part)((Pairs)part >> 32);
  return (Rows)__builtin_convertvector((Pairs)sums, Halves);
}

#else
#define ROWS 2
typedef double Rows __attribute__((vector_size(16)));
typedef double Part __attribute__((vector_size(32)));

/* Vectors are read in the same pairs in which they were written, or the processor would wait
 * for the writes to reach the cache. Compilers merge pairs unless they are told not to. */
INLINE Part product(const STORED *a, const double *x) {
  Part entries = {a[0], a[1], a[2], a[3]};
#ifdef __AVX__
  if (IS_FIXED) entries = _mm256_cvtepi32_pd(_mm_cvtepi16_epi32(_mm_loadl_epi64((const void *)a)));
  return entries * _mm256_broadcast_pd((const __m128d *)x);
#else
  return entries * (Part){x[0], x[1], x[0], x[1]};
#endif
}

INLINE Rows rows_of(Part part) { return (Rows){part[0], part[2]} + (Rows){part[1], part[3]}; }
#endif

#define PARTS ((SIZE + ROWS - 1) / ROWS)

typedef REAL Values[SIZE];
typedef REAL Group __attribute__((vector_size(GROUP * sizeof(REAL)), aligned(4), may_alias));
typedef struct {
  Part part[PARTS];
} Sum;

INLINE void add_product(Sum *sum, const STORED *restrict block, const REAL *x) {
  UNROLLED FOR(i, PARTS) {
    Part part = product(&ENTRY(block, ROWS * i, 0), x);
    UNROLLED for (int c = GROUP; c < SIZE; c += GROUP) {
      part += product(&ENTRY(block, ROWS * i, c), x + c);
    }
    sum->part[i] += part;
  }
}

INLINE void store(const Sum *sum, float unit, REAL *out) {
  Rows rows[PARTS];
  UNROLLED FOR(i, PARTS) rows[i] = TIMES(unit, rows_of(sum->part[i]));
  UNROLLED FOR(i, SIZE / GROUP) ((Group *)out)[i] = ((const Group *)rows)[i];
}

/* out = in - (the blocks `mask` of a row) x. */
INLINE void subtract(const Smoother *s, int32_t row, MASK mask, const Values *x, const REAL *in,
                     REAL *out) {
  Sum sum = {0};
  Values taken;
  EACH_BIT(b, mask) add_product(&sum, s->blocks[row][b], x[s->columns[row][b]]);
  store(&sum, s->row_unit[row], taken);
  UNROLLED FOR(i, SIZE / GROUP) ((Group *)out)[i] = ((const Group *)in)[i] - ((Group *)taken)[i];
}

INLINE void prefetch(const void *start, int bytes) {
  for (int at = 0; at < bytes; at += 64) __builtin_prefetch((const char *)start + at, 0, 2);
}

/* Ask for the row of the member `ahead` places on, which the hardware cannot foresee, and half as
 * far on for the entries of x that a row leads to. */
INLINE void prefetch_row(const Smoother *s, const Member *member, int ahead, const Values *b,
                         const Values *x) {
  const uint64_t next = member - s->members + ahead;
  if (next >= (uint64_t)s->start[s->patches]) return;
  const int32_t row = s->members[next].row;
  prefetch(s->blocks[row], sizeof s->blocks[row]);
  prefetch(s->columns[row], 1);
  prefetch(b[row], 1);
  prefetch(s->row_unit + row, 1);
  const int32_t nearer = s->members[next - ahead / 2].row;
  FOR(k, WIDTH < 6 ? WIDTH : 6) prefetch(x + s->columns[nearer][k], 1);
}

/* Solve for x on patch p, with x held elsewhere. The sweep goes on in the direction `step`. */
INLINE void relax(const Smoother *s, int64_t p, int step, const Values *b, Values *x) {
  const int core = s->core_size[p], loose = s->start[p + 1] - s->start[p] - core;
  const Member *first = s->members + s->start[p], *last = first + loose;
  const Block *inverse = s->inverses + s->inverse_start[p];
  Values residual[core + 1];
  FOR(m, loose) {
    prefetch_row(s, first + m, AHEAD * step, b, x);
    subtract(s, first[m].row, first[m].other, x, b[first[m].row], x[first[m].row]);
  }
  FOR(m, core) {
    prefetch_row(s, last + m, AHEAD * step, b, x);
    subtract(s, last[m].row, last[m].other, x, b[last[m].row], residual[m]);
  }
  FOR(i, core) {
    Sum sum = {0};
    prefetch(inverse + i * core + 2 * AHEAD * step, core * sizeof(Block));
    FOR(j, core) add_product(&sum, inverse[i * core + j], residual[j]);
    store(&sum, s->inverse_unit[p], x[last[i].row]);
  }
  FOR(m, loose) subtract(s, first[m].row, first[m].core, x, x[first[m].row], x[first[m].row]);
}

void multiplicative(const Smoother *smoother, int64_t start, int64_t stop, int64_t step,
                    const Values *b, Values *x) {
  const Smoother s = *smoother; /* a copy that no write to x can touch */
  for (int64_t p = start; p != stop; p += step) relax(&s, p, step, b, x);
}

/* x += the sum of the patches' solutions for b. `zeros` is zero on return too. */
void additive(const Smoother *s, const Values *b, Values *x, Values *zeros) {
  for (int64_t p = 0; p < s->patches; p++) {
    relax(s, p, 1, b, zeros);
    for (int64_t m = s->start[p]; m < s->start[p + 1]; m++) {
      const int32_t row = s->members[m].row;
      FOR(r, SIZE) x[row][r] += zeros[row][r], zeros[row][r] = 0;
    }
  }
}

/* The sweeps expect row i of b divided by its diagonal block, and in the place slot[i]. */
void divide(const Smoother *s, int64_t count, const int32_t *slot, const double (*b)[SIZE],
            Values *divided) {
  for (int64_t i = 0; i < count; i++) {
    Sum sum = {0};
    if (i + AHEAD < count) prefetch(divided[slot[i + AHEAD]], 1);
    Values rounded;
    FOR(r, SIZE) rounded[r] = b[i][r];
    add_product(&sum, s->inverse_diagonal[i], rounded);
    store(&sum, s->diagonal_unit[i], divided[slot[i]]);
  }
}
