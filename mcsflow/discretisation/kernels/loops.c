/* Loops over the cells of one rank, for a term whose matrix is a sum over cells.
 *
 * They follow cell.c and a kernel's file. That defines DATA, the count of numbers that each cell
 * brings, a type Kernel, `make_kernel`, and `act`, which is y = A_T x or its transpose.
 */
typedef struct {
  int64_t count;
  int64_t transpose; /* whether A stands for the transpose of the kernel's matrix */
  const double (*points)[3];
  const int32_t (*corners)[4], (*facets)[4];
  const double *coefficients, *h, *data, *constants;
} Cells;

/* Six numbers a facet: those that the rank owns, then its halo. */
typedef struct {
  int64_t owned;
  double (*own)[6], (*ghost)[6];
} Split;

INLINE double *at(Split v, int32_t i) { return i < v.owned ? v.own[i] : v.ghost[i - v.owned]; }

typedef struct {
  Cell cell;
  Kernel kernel;
  int32_t facets[LANES][4];
} Batch;

INLINE void load_geometry(const Cells *cells, const int64_t c[LANES], Batch *restrict batch) {
  real vertex[4][3];
  FOR(l, LANES) FOR(i, 4) batch->facets[l][i] = cells->facets[c[l]][i];
  FOR(a, 4) FOR(d, 3) vertex[a][d] = GATHER(l, cells->points[cells->corners[c[l]][a]][d]);
  const real coefficient = GATHER(l, cells->coefficients[c[l]]);
  cell_geometry(vertex, coefficient, GATHER(l, cells->h[c[l]]), &batch->cell);
}

static void load_cells(const Cells *cells, const int64_t c[LANES], Batch *restrict batch) {
  real data[DATA + 1];
  load_geometry(cells, c, batch);
  for (int k = 0; k < DATA; k++) data[k] = GATHER(l, cells->data[DATA * c[l] + k]);
  make_kernel(&batch->cell, cells->constants, data, &batch->kernel);
}

INLINE void load_batch(const Cells *cells, int64_t first, Batch *batch) {
  int64_t c[LANES];
  FOR(l, LANES) c[l] = ITEM(l, first, cells->count);
  load_cells(cells, c, batch);
}

static void apply(const Batch *restrict batch, int transpose, const real x[restrict 4][6],
                  real y[restrict 4][6]) {
  act(&batch->cell, &batch->kernel, transpose, x, y);
}

INLINE void load_scale(const Batch *batch, const double (*scale)[6], real s[4][6]) {
  FOR(i, 4) FOR(j, 6) s[i][j] = GATHER(l, scale[batch->facets[l][i]][j]);
}

/* The batch's entries s of `scale`, and those of x times s. */
INLINE void load_unknowns(const Batch *batch, const double (*scale)[6], const Split *x,
                          real s[4][6], real in[4][6]) {
  load_scale(batch, scale, s);
  FOR(i, 4) {
    const double *source[LANES];
    FOR(l, LANES) source[l] = at(*x, batch->facets[l][i]);
    FOR(j, 6) in[i][j] = s[i][j] * GATHER(l, source[l][j]);
  }
}

/* y += s out. */
INLINE void add_forces(const Batch *batch, int64_t first, int64_t count, const real s[4][6],
                       real out[4][6], const Split *y) {
  FOR(i, 4) FOR(j, 6) out[i][j] *= s[i][j];
  LIVE_LANES(l, first, count) FOR(i, 4) {
    double *target = at(*y, batch->facets[l][i]);
    FOR(j, 6) target[j] += out[i][j][l];
  }
}

/* y += S A S x, where S is the diagonal matrix `scale`. */
void multiply(const Cells *cells, const double (*scale)[6], const Split *x, const Split *y) {
  BATCHES(first, cells->count) {
    Batch batch;
    real s[4][6], in[4][6], out[4][6];
    load_batch(cells, first, &batch);
    load_unknowns(&batch, scale, x, s, in);
    apply(&batch, cells->transpose, in, out);
    add_forces(&batch, first, cells->count, s, out, y);
  }
}

/* y = A_T x on each cell, before the sum. x includes the halo. */
void on_cells(const Cells *cells, const double (*x)[6], double (*y)[4][6]) {
  BATCHES(first, cells->count) {
    Batch batch;
    real in[4][6], out[4][6];
    load_batch(cells, first, &batch);
    load_scale(&batch, x, in);
    apply(&batch, cells->transpose, in, out);
    LIVE_LANES(l, first, cells->count) FOR(i, 4) FOR(j, 6) y[first + l][i][j] = out[i][j][l];
  }
}

/* y += the diagonal of A. */
void diagonal(const Cells *cells, const Split *y) {
  BATCHES(first, cells->count) {
    Batch batch;
    load_batch(cells, first, &batch);
    real in[4][6] = {0}, out[4][6];
    for (int k = 0; k < 24; k++) {
      const int i = k / 6, j = k % 6;
      in[i][j] = zero + 1;
      apply(&batch, 0, in, out);
      in[i][j] = zero;
      LIVE_LANES(l, first, cells->count) at(*y, batch.facets[l][i])[j] += out[i][j][l];
    }
  }
}

/* Rows of S A S, as columns of its transpose. Row f, of 1 + width blocks, gets
 * the share of the cell sides[f] / 4, whose facet sides[f] % 4 it is: a part of its diagonal
 * block, and the blocks from `place` on for the cell's other facets. */
void add_rows(const Cells *cells, const double (*scale)[6], int64_t count, const int32_t *sides,
              int64_t place, int64_t width, double (*rows)[6][1 + width][6]) {
  BATCHES(first, count) {
    int64_t side[LANES], c[LANES];
    FOR(l, LANES) side[l] = sides[ITEM(l, first, count)];
    FOR(l, LANES) c[l] = side[l] < 0 ? 0 : side[l] / 4; /* -1 stands for no cell */
    Batch batch;
    real s[4][6], own[4], out[4][6];
    load_cells(cells, c, &batch);
    load_scale(&batch, scale, s);
    FOR(i, 4) own[i] = GATHER(l, side[l] % 4 == i);
    for (int r = 0; r < 6; r++) {
      real in[4][6] = {0};
      FOR(i, 4) in[i][r] = own[i] * s[i][r];
      apply(&batch, !cells->transpose, in, out);
      FOR(i, 4) FOR(j, 6) out[i][j] *= s[i][j];
      LIVE_LANES(l, first, count) {
        if (side[l] < 0) continue;
        const int i = side[l] % 4;
        FOR(j, 6) rows[first + l][r][0][j] += out[i][j][l];
        FOR(k, 3) FOR(j, 6) rows[first + l][r][place + k][j] += out[corner[i][k]][j][l];
      }
    }
  }
}

/* The matrix of A on each cell's linear fields, with the unknowns of scale zero left out. */
void linear_matrices(const Cells *cells, const double (*scale)[6], double (*matrix)[12][4][3]) {
  BATCHES(first, cells->count) {
    Batch batch;
    real free[4][6];
    load_batch(cells, first, &batch);
    FOR(i, 4) FOR(j, 6) free[i][j] = GATHER(l, scale[batch.facets[l][i]][j] != 0);
    for (int k = 0; k < 12; k++) {
      real u[4][3] = {0}, forces[4][3] = {0}, in[4][6], out[4][6], local[3][3];
      u[k / 3][k % 3] = zero + 1;
      FOR(i, 4) {
        FOR(a, 3) FOR(d, 3) local[a][d] = u[corner[i][a]][d];
        embed(&batch.cell.facet[i], local, in[i]);
        FOR(j, 6) in[i][j] *= free[i][j];
      }
      apply(&batch, !cells->transpose, in, out);
      FOR(i, 4) {
        FOR(j, 6) out[i][j] *= free[i][j];
        embed_transpose(&batch.cell.facet[i], out[i], local);
        FOR(a, 3) FOR(d, 3) forces[corner[i][a]][d] += local[a][d];
      }
      LIVE_LANES(l, first, cells->count) FOR(a, 4) FOR(d, 3) {
        matrix[first + l][k][a][d] = forces[a][d][l];
      }
    }
  }
}
