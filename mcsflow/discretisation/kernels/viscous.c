/* A method's form, plus grad_div nu (div u, div v), as a kernel. It follows hdg.c or mcs.c. */
#define DATA 0

typedef struct {
  Method method;
  double grad_div;
} Kernel;

/* The constants are alpha and grad_div. */
INLINE void make_kernel(const Cell *t, const double *constants, const real *data, Kernel *kernel) {
  prepare(t, constants[0], &kernel->method);
  kernel->grad_div = constants[1];
}

INLINE void act(const Cell *t, const Kernel *kernel, int transpose, const real x[4][6],
                real y[4][6]) {
  Motion m, f;
  motion_from_unknowns(t, x, &m);
  respond(t, &kernel->method, &m, &f);
  FOR(d, 3) f.grad[d][d] += kernel->grad_div * (m.grad[0][0] + m.grad[1][1] + m.grad[2][2]);
  forces_on_unknowns(t, &f, y);
}
