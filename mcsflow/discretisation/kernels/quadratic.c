/* The product with the form of convection.py at order 2, on straight or curved cells. It follows
 * cell.c, whose vectors of four cells it uses.
 *
 * The position x and the reference velocity are quadratic, and are held by their values at a cell's
 * ten nodes. With J = dx/dxi, the Piola map gives the velocity u = J (reference velocity) / det J.
 * As in upwind.c, a first pass over the cells sums the jump of u on each facet.
 */
#define LOOP(i, n) for (int i = 0; i < (n); i++)

static const double to_nodes[10][3][30] = TO_NODES; /* from the 30 coefficients of BDM_2 */
static const double corner_slopes[4][10][3] = CORNER_SLOPES; /* of the nodes' functions */
static const int facet_nodes[4][6] = FACET_NODES;
static const double outward[4][3] = {{1, 1, 1}, {-1, 0, 0}, {0, -1, 0}, {0, 0, -1}};

/* A row for each point of a rule: its weight, its barycentric coordinates, the nodes' functions. */
static const double cell_rule[CELL_POINTS][1 + 4 + 10] = CELL_RULE;
static const double side_rule[SIDE_POINTS][1 + 3 + 6] = SIDE_RULE;

typedef double Jump[SIDE_POINTS][3];

typedef struct {
  int64_t count;
  const double (*nodes)[10][3];
  const int32_t (*facets)[4];
  const double (*sides)[4];         /* 1 or -1, and the opposite for the facet's other cell */
  const double (*extension)[6][48]; /* from the facets' unknowns to the inner velocities */
} Cells;

typedef struct {
  double density, shift;
  const double (*wind)[10][3]; /* the reference velocity; without it, only the mass term is left */
  const double (*backflow)[2]; /* theta and tau of each facet */
  const Jump *wind_jumps;      /* if given, the wind follows the flow, and this is the Jacobian */
} Transport;

/* A quadratic vector. Its reference gradient is linear, and so is known by its corner values. */
typedef struct {
  real node[10][3], slope[4][3][3];
} Field;

/* The map from the reference cell at a point. */
typedef struct {
  real J[3][3], cofactor[3][3], inverse_det;
} Map;

typedef struct {
  int64_t c[LANES];
  Field x, u;
} Batch;

INLINE void find_slopes(Field *f) {
  FOR(a, 4) FOR(d, 3) FOR(k, 3) {
    real sum = zero;
    _Pragma("GCC unroll 10") LOOP(n, 10) {
      if (corner_slopes[a][n][k]) sum += corner_slopes[a][n][k] * f->node[n][d];
    }
    f->slope[a][d][k] = sum;
  }
}

/* The geometry, and the reference velocity of the unknowns S x. */
static void load(const Cells *cells, int64_t first, const double (*scale)[12],
                 const double (*x)[12], Batch *restrict batch) {
  int64_t *c = batch->c;
  real coefficients[30];
  FOR(l, LANES) {
    double around[48];
    c[l] = ITEM(l, first, cells->count);
    FOR(i, 4) {
      const int32_t facet = cells->facets[c[l]][i];
      LOOP(j, 12) around[12 * i + j] = scale[facet][j] * x[facet][j];
      FOR(j, 6) coefficients[6 * i + j][l] = around[12 * i + j];
    }
    FOR(k, 6) {
      double sum = 0;
      LOOP(j, 48) sum += cells->extension[c[l]][k][j] * around[j];
      coefficients[24 + k][l] = sum;
    }
  }
  LOOP(n, 10) FOR(d, 3) {
    real sum = zero;
    LOOP(k, 30) sum += to_nodes[n][d][k] * coefficients[k];
    batch->u.node[n][d] = sum;
    batch->x.node[n][d] = GATHER(l, cells->nodes[c[l]][n][d] - cells->nodes[c[l]][0][d]);
  }
  find_slopes(&batch->x);
}

/* The transpose of `load`, for forces on the nodes. `inner` may be NULL. */
static void add_forces(const Cells *cells, int64_t first, const double (*scale)[12],
                       const real f[10][3], double (*y)[12], double (*inner)[6]) {
  real coefficients[30];
  LOOP(k, 30) {
    real sum = zero;
    LOOP(n, 10) FOR(d, 3) sum += to_nodes[n][d][k] * f[n][d];
    coefficients[k] = sum;
  }
  LIVE_LANES(l, first, cells->count) {
    const int64_t c = first + l;
    double around[48] = {0};
    FOR(k, 6) LOOP(j, 48) around[j] += cells->extension[c][k][j] * coefficients[24 + k][l];
    if (inner) FOR(k, 6) inner[c][k] = coefficients[24 + k][l];
    FOR(i, 4) {
      const int32_t facet = cells->facets[c][i];
      FOR(j, 6) around[12 * i + j] += coefficients[6 * i + j][l];
      LOOP(j, 12) y[facet][j] += scale[facet][j] * around[12 * i + j];
    }
  }
}

INLINE void complete(Map *m) {
  FOR(d, 3) cross(m->J[(d + 1) % 3], m->J[(d + 2) % 3], m->cofactor[d]);
  m->inverse_det = 1 / dot(m->J[0], m->cofactor[0]);
}

INLINE void piola(const Map *m, const real reference[3], real u[3]) {
  FOR(d, 3) u[d] = m->inverse_det * dot(m->J[d], reference);
}

INLINE void piola_transpose(const Map *m, const real f[3], real reference[3]) {
  FOR(k, 3) reference[k] = m->inverse_det * (m->J[0][k] * f[0] + m->J[1][k] * f[1] + m->J[2][k] * f[2]);
}

INLINE real magnitude(real a) { return GATHER(l, fabs(a[l])); }

INLINE void slope_inside(const Field *f, int q, real slope[3][3]) {
  FOR(d, 3) FOR(k, 3) {
    slope[d][k] = zero;
    FOR(a, 4) slope[d][k] += cell_rule[q][1 + a] * f->slope[a][d][k];
  }
}

INLINE void value_inside(const Field *f, int q, real value[3]) {
  FOR(d, 3) value[d] = zero;
  LOOP(n, 10) FOR(d, 3) value[d] += cell_rule[q][5 + n] * f->node[n][d];
}

/* sum += (grad u) w at the point q, for the reference velocities of u and w there. */
INLINE void add_advection(const Field *x, const Map *m, int q, const Field *field, const real u[3],
                          const real w[3], real sum[3]) {
  real slope[3][3], dJ[3][3] = {0}, du[3], d_log_det = zero;
  slope_inside(field, q, slope);
  FOR(d, 3) FOR(k, 3) FOR(a, 3) dJ[d][k] += w[a] * (x->slope[a + 1][d][k] - x->slope[0][d][k]);
  FOR(d, 3) d_log_det += m->inverse_det * dot(m->cofactor[d], dJ[d]);
  FOR(d, 3) du[d] = dot(slope[d], w) - d_log_det * u[d];
  FOR(d, 3) sum[d] += m->inverse_det * m->inverse_det * (dot(dJ[d], u) + dot(m->J[d], du));
}

/* f += (shift u + (grad u) w, v) on the cell, and its derivative by w if that follows the flow. */
static void add_inside(const Batch *batch, const Transport *t, const Field *wind, real f[10][3]) {
  LOOP(q, CELL_POINTS) {
    Map m;
    real u[3], w[3], acceleration[3], tested[3];
    slope_inside(&batch->x, q, m.J);
    complete(&m);
    value_inside(&batch->u, q, u);
    piola(&m, u, acceleration);
    FOR(d, 3) acceleration[d] *= t->shift;
    if (t->wind) {
      value_inside(wind, q, w);
      add_advection(&batch->x, &m, q, &batch->u, u, w, acceleration);
      if (t->wind_jumps) add_advection(&batch->x, &m, q, wind, w, u, acceleration);
    }
    FOR(d, 3) acceleration[d] *= cell_rule[q][0] / 6 / magnitude(m.inverse_det);
    piola_transpose(&m, acceleration, tested);
    LOOP(n, 10) FOR(d, 3) f[n][d] += cell_rule[q][5 + n] * tested[d];
  }
}

INLINE void map_on_side(const Field *x, int i, int p, Map *m) {
  FOR(d, 3) FOR(k, 3) {
    m->J[d][k] = zero;
    FOR(a, 3) m->J[d][k] += side_rule[p][1 + a] * x->slope[corner[i][a]][d][k];
  }
  complete(m);
}

INLINE void value_on_side(const Field *f, int i, int p, real value[3]) {
  FOR(d, 3) value[d] = zero;
  FOR(n, 6) FOR(d, 3) value[d] += side_rule[p][4 + n] * f->node[facet_nodes[i][n]][d];
}

/* -u.n at the point p of facet i, times that point's share of the area. */
INLINE real influx(const Field *f, const Map *m, int i, int p) {
  real u[3], flux = zero;
  value_on_side(f, i, p, u);
  FOR(k, 3) flux += outward[i][k] * u[k];
  return -side_rule[p][0] / 2 * flux * GATHER(l, copysign(1, m->inverse_det[l]));
}

/* f += the upwind and backflow terms on facet i, where the wind enters. */
static void add_upwind(const Cells *cells, const Batch *batch, const Transport *t,
                       const Field *wind, const Jump *jumps, int i, real f[10][3]) {
  int32_t facet[LANES];
  FOR(l, LANES) facet[l] = cells->facets[batch->c[l]][i];
  const real side = GATHER(l, cells->sides[batch->c[l]][i]);
  const real theta = GATHER(l, t->backflow[facet[l]][0]), tau = GATHER(l, t->backflow[facet[l]][1]);
  LOOP(p, SIDE_POINTS) {
    Map m;
    real carried[3], normal[3] = {0}, tested[3];
    map_on_side(&batch->x, i, p, &m);
    const real entering = influx(wind, &m, i, p);
    FOR(d, 3) carried[d] = entering * GATHER(l, jumps[facet[l]][p][d]);
    if (t->wind_jumps) {
      const real change = influx(&batch->u, &m, i, p);
      FOR(d, 3) carried[d] += change * GATHER(l, t->wind_jumps[facet[l]][p][d]);
    }
    FOR(d, 3) FOR(k, 3) normal[d] += m.cofactor[d][k] * outward[i][k];
    const real across = (theta / 2 - tau) * dot(carried, normal) / dot(normal, normal);
    FOR(d, 3) carried[d] = where_positive(entering, side * (tau * carried[d] + across * normal[d]));
    piola_transpose(&m, carried, tested);
    FOR(n, 6) FOR(d, 3) f[facet_nodes[i][n]][d] += side_rule[p][4 + n] * tested[d];
  }
}

/* The reference velocity of S x at each cell's nodes. */
void at_nodes(const Cells *cells, const double (*scale)[12], const double (*x)[12],
              double (*values)[10][3]) {
  BATCHES(first, cells->count) {
    Batch batch;
    load(cells, first, scale, x, &batch);
    LIVE_LANES(l, first, cells->count) LOOP(n, 10) FOR(d, 3) {
      values[first + l][n][d] = batch.u.node[n][d][l];
    }
  }
}

/* jumps += those of S x, from the rank's own cells. */
void add_jumps(const Cells *cells, const double (*scale)[12], const double (*x)[12], Jump *jumps) {
  BATCHES(first, cells->count) {
    Batch batch;
    load(cells, first, scale, x, &batch);
    LOOP(i, 4) LOOP(p, SIDE_POINTS) {
      Map m;
      real reference[3], u[3];
      map_on_side(&batch.x, i, p, &m);
      value_on_side(&batch.u, i, p, reference);
      piola(&m, reference, u);
      LIVE_LANES(l, first, cells->count) FOR(d, 3) {
        jumps[cells->facets[first + l][i]][p][d] += cells->sides[first + l][i] * u[d][l];
      }
    }
  }
}

/* y += S A S x, with the `jumps` of S x. `inner` gets the rows of the inner velocities. */
void convect(const Cells *cells, const Transport *t, const double (*scale)[12],
             const double (*x)[12], const Jump *jumps, double (*y)[12], double (*inner)[6]) {
  BATCHES(first, cells->count) {
    Batch batch;
    Field wind;
    real f[10][3] = {0};
    load(cells, first, scale, x, &batch);
    if (t->wind) {
      LOOP(n, 10) FOR(d, 3) wind.node[n][d] = GATHER(l, t->wind[batch.c[l]][n][d]);
      find_slopes(&batch.u);
      if (t->wind_jumps) find_slopes(&wind);
      LOOP(i, 4) add_upwind(cells, &batch, t, &wind, jumps, i, f);
    }
    add_inside(&batch, t, &wind, f);
    LOOP(n, 10) FOR(d, 3) f[n][d] *= t->density;
    add_forces(cells, first, scale, f, y, inner);
  }
}
