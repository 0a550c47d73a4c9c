/* Geometry and kinematics of a tetrahedron, in closed form.
 *
 * A `real` holds one number for each of four cells, so the formulas below run in vector
 * registers as they are written. Facet i lies opposite vertex i and carries six unknowns:
 * three for u.n, two for the facet velocity, one for omega.n.
 *
 * Firedrake's bases enter through three constants. With c the cross product of a facet's edges,
 * u.c = BDM_TRACE x[0:3] at its corners, BDM_DOFS is the inverse, and omega.c = RT_TRACE x[5].
 */
#include <math.h>
#include <stdint.h>
#include <string.h>

#define LANES 4
typedef double real __attribute__((vector_size(8 * LANES)));

#define INLINE static inline __attribute__((always_inline))
#define FOR(i, n) _Pragma("GCC unroll 9") for (int i = 0; i < (n); i++)

/* Four items at a time. Lanes past the end repeat the last item, and are not stored. */
#define BATCHES(first, count) for (int64_t first = 0; first < (count); first += LANES)
#define LIVE_LANES(l, first, count) for (int l = 0; l < LANES && first + l < (count); l++)
#define ITEM(l, first, count) (first + l < (count) ? first + l : (count) - 1)
#define GATHER(l, value) ({ real lanes_; FOR(l, LANES) lanes_[l] = (value); lanes_; })

static const double bdm_trace[3][3] = BDM_TRACE, bdm_dofs[3][3] = BDM_DOFS;
static const int corner[4][3] = {{1, 2, 3}, {0, 2, 3}, {0, 1, 3}, {0, 1, 2}};
static const real zero = {0};

INLINE real dot(const real a[3], const real b[3]) {
  return a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
}

INLINE void cross(const real a[3], const real b[3], real c[3]) {
  FOR(d, 3) c[d] = a[(d + 1) % 3] * b[(d + 2) % 3] - a[(d + 2) % 3] * b[(d + 1) % 3];
}

INLINE void normalise(real a[3]) {
  real length = dot(a, a);
  FOR(l, LANES) length[l] = __builtin_sqrt(length[l]);
  const real inverse = 1 / length;
  FOR(d, 3) a[d] *= inverse;
}

INLINE real where_positive(real test, real value) {
  typedef int64_t mask __attribute__((vector_size(sizeof(real))));
  return (real)((mask)value & (test > 0));
}

/* curl u from its gradient m. */
INLINE void curl_of(const real m[3][3], real c[3]) {
  FOR(d, 3) c[d] = m[(d + 2) % 3][(d + 1) % 3] - m[(d + 1) % 3][(d + 2) % 3];
}

/* m += s kappa(v), where kappa(curl u) is the skew part of grad u. */
INLINE void add_kappa(real m[3][3], double s, const real v[3]) {
  FOR(d, 3) {
    m[(d + 2) % 3][(d + 1) % 3] += s / 2 * v[d];
    m[(d + 1) % 3][(d + 2) % 3] -= s / 2 * v[d];
  }
}

typedef struct {
  real edge[2][3];    /* from the first corner to the other two */
  real c[3];          /* their cross product */
  real tangent[2][3]; /* the edges, orthonormalised */
} Facet;

INLINE void facet_geometry(const real a[3], const real b[3], const real c[3], Facet *f) {
  FOR(d, 3) {
    f->tangent[0][d] = f->edge[0][d] = b[d] - a[d];
    f->edge[1][d] = c[d] - a[d];
  }
  cross(f->edge[0], f->edge[1], f->c);
  cross(f->c, f->edge[0], f->tangent[1]);
  FOR(k, 2) normalise(f->tangent[k]);
}

typedef struct {
  real x[4][3];  /* the vertices, from the centroid */
  real g[4][3];  /* the gradients of the barycentric coordinates; 1/|g| is h on that facet */
  real to_g[4];  /* g = to_g c */
  Facet facet[4];
  real weight;   /* |T| times the term's coefficient, such as nu */
  real h;        /* (6 |T|)^(1/3) */
} Cell;

INLINE void cell_geometry(const real vertex[4][3], real coefficient, real h, Cell *t) {
  FOR(d, 3) {
    FOR(a, 4) t->x[a][d] = vertex[a][d] - vertex[0][d];
    const real centre = (t->x[1][d] + t->x[2][d] + t->x[3][d]) / 4;
    FOR(a, 4) t->x[a][d] -= centre;
  }
  FOR(i, 4) {
    const int *v = corner[i];
    facet_geometry(vertex[v[0]], vertex[v[1]], vertex[v[2]], &t->facet[i]);
  }
  const real inverse_det = 1 / dot(t->facet[3].c, t->facet[2].edge[1]);
  FOR(i, 4) {
    t->to_g[i] = i % 2 ? inverse_det : -inverse_det;
    FOR(d, 3) t->g[i][d] = t->to_g[i] * t->facet[i].c[d];
  }
  t->weight = coefficient * h * h * h / 6;
  t->h = h;
}

/* What the two methods read off a cell's unknowns, or the forces conjugate to that. */
typedef struct {
  real grad[3][3]; /* grad u */
  real jump[4][3]; /* the mean of (uhat - u)_t on each facet */
  real lift[3][3]; /* the integral of jump (x) n over the cell's boundary, over |T| */
  real omega[4];   /* omega . g on each facet */
} Motion;

INLINE void velocity_at_vertices(const Cell *t, const real x[4][6], real u[4][3]) {
  FOR(a, 4) FOR(d, 3) u[a][d] = zero;
  FOR(i, 4) FOR(k, 3) {
    const int a = corner[i][k];
    const double *b = bdm_trace[k];
    const real u_dot_g = t->to_g[i] * (b[0] * x[i][0] + b[1] * x[i][1] + b[2] * x[i][2]);
    FOR(d, 3) u[a][d] += u_dot_g * (t->x[i][d] - t->x[a][d]);
  }
}

/* The transpose of velocity_at_vertices, times the weight. It leaves the other unknowns alone. */
INLINE void forces_from_vertices(const Cell *t, const real u[4][3], real y[4][6]) {
  FOR(i, 4) {
    real along[3] = {0};
    FOR(k, 3) FOR(d, 3) along[k] += u[corner[i][k]][d] * (t->x[i][d] - t->x[corner[i][k]][d]);
    FOR(j, 3) {
      y[i][j] = t->weight * t->to_g[i] *
                (bdm_trace[0][j] * along[0] + bdm_trace[1][j] * along[1] +
                 bdm_trace[2][j] * along[2]);
    }
  }
}

/* The mean over a cell of u times vertex a's barycentric coordinate. */
INLINE void first_moment(const real u[4][3], int a, real moment[3]) {
  FOR(d, 3) moment[d] = (u[a][d] + u[0][d] + u[1][d] + u[2][d] + u[3][d]) / 20;
}

INLINE void motion_from_unknowns(const Cell *t, const real x[4][6], Motion *m) {
  real u[4][3];
  velocity_at_vertices(t, x, u);
  FOR(i, 4) {
    const real(*tangent)[3] = t->facet[i].tangent;
    const int *v = corner[i];
    real mean[3], slip[2];
    FOR(d, 3) mean[d] = (u[v[0]][d] + u[v[1]][d] + u[v[2]][d]) / 3;
    FOR(k, 2) slip[k] = x[i][3 + k] - dot(tangent[k], mean);
    FOR(d, 3) m->jump[i][d] = slip[0] * tangent[0][d] + slip[1] * tangent[1][d];
    m->omega[i] = RT_TRACE * t->to_g[i] * x[i][5];
  }
  FOR(d, 3) FOR(e, 3) {
    real grad = zero, lift = zero;
    FOR(a, 4) grad += u[a][d] * t->g[a][e];
    FOR(i, 4) lift += m->jump[i][d] * t->g[i][e];
    m->grad[d][e] = grad;
    m->lift[d][e] = -3 * lift;
  }
}

/* The transpose of motion_from_unknowns, times the weight. */
INLINE void forces_on_unknowns(const Cell *t, const Motion *f, real y[4][6]) {
  real u[4][3];
  FOR(a, 4) FOR(d, 3) u[a][d] = dot(f->grad[d], t->g[a]);
  FOR(i, 4) {
    const real(*tangent)[3] = t->facet[i].tangent;
    real jump[3], slip[2];
    FOR(d, 3) jump[d] = f->jump[i][d] - 3 * dot(f->lift[d], t->g[i]);
    FOR(k, 2) slip[k] = dot(tangent[k], jump);
    FOR(d, 3) {
      const real mean = (slip[0] * tangent[0][d] + slip[1] * tangent[1][d]) / 3;
      FOR(k, 3) u[corner[i][k]][d] -= mean;
    }
    FOR(k, 2) y[i][3 + k] = t->weight * slip[k];
    y[i][5] = RT_TRACE * t->weight * t->to_g[i] * f->omega[i];
  }
  forces_from_vertices(t, u, y);
}

/* A facet's six unknowns for the linear field with values u at its corners. The last one is the
 * circulation round the facet. */
INLINE void embed(const Facet *f, const real u[3][3], real x[6]) {
  FOR(j, 6) x[j] = zero;
  FOR(a, 3) {
    FOR(j, 3) x[j] += bdm_dofs[j][a] * dot(f->c, u[a]);
    FOR(k, 2) x[3 + k] += dot(f->tangent[k], u[a]) / 3;
  }
  FOR(d, 3) x[5] += f->edge[1][d] * (u[1][d] - u[0][d]) - f->edge[0][d] * (u[2][d] - u[0][d]);
  x[5] /= RT_TRACE;
}

INLINE void embed_transpose(const Facet *f, const real x[6], real u[3][3]) {
  FOR(d, 3) {
    const real mean = (x[3] * f->tangent[0][d] + x[4] * f->tangent[1][d]) / 3;
    FOR(a, 3) {
      const real normal = bdm_dofs[0][a] * x[0] + bdm_dofs[1][a] * x[1] + bdm_dofs[2][a] * x[2];
      u[a][d] = mean + normal * f->c[d];
    }
    const real first = x[5] / RT_TRACE * f->edge[1][d], second = x[5] / RT_TRACE * f->edge[0][d];
    u[0][d] += second - first;
    u[1][d] += first;
    u[2][d] -= second;
  }
}
