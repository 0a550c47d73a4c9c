/* Persson and Peraire's minimum discarded fill ordering, for block ILU(0), as a PETSc ordering.
 *
 * With C_ij = |A_ij| / |A_ii|, eliminating the block row k drops the fill C_ik C_kj between any two
 * of its neighbours i and j that are left. The next row is always the one that drops least. That
 * follows the flow where advection dominates, and the lines of strong coupling on thin cells.
 */
#include <petscmat.h>

typedef struct {
  PetscInt count;
  const PetscInt *starts, *columns; /* the blocks, by rows */
  double *from, *to;                /* C_kj squared and C_jk squared, for each block (k, j) */
  double *fill;                     /* what each row would drop, squared */
  PetscInt *heap, *place;           /* the rows that are left, and where each is in it, or -1 */
  PetscInt left;
} Graph;

static PetscInt block_at(const Graph *g, PetscInt row, PetscInt column) {
  for (PetscInt b = g->starts[row]; b < g->starts[row + 1]; b++)
    if (g->columns[b] == column) return b;
  return -1;
}

static PetscErrorCode measure_couplings(Mat A, PetscInt size, Graph *g) {
  for (PetscInt k = 0; k < g->count; k++) {
    const PetscInt first = g->starts[k], own = block_at(g, k, k);
    for (PetscInt row = size * k; row < size * (k + 1); row++) {
      PetscInt length;
      const PetscScalar *entries;
      PetscCall(MatGetRow(A, row, &length, NULL, &entries));
      for (PetscInt e = 0; e < length; e++) g->from[first + e / size] += entries[e] * entries[e];
      PetscCall(MatRestoreRow(A, row, &length, NULL, &entries));
    }
    const double diagonal = g->from[own] > 0 ? g->from[own] : 1;
    for (PetscInt b = first; b < g->starts[k + 1]; b++) g->from[b] /= diagonal;
  }
  for (PetscInt k = 0; k < g->count; k++)
    for (PetscInt b = g->starts[k]; b < g->starts[k + 1]; b++) {
      const PetscInt mirrored = block_at(g, g->columns[b], k);
      g->to[b] = mirrored < 0 ? 0 : g->from[mirrored];
    }
  return PETSC_SUCCESS;
}

static int is_left(const Graph *g, PetscInt k, PetscInt block) {
  return g->columns[block] != k && g->place[g->columns[block]] >= 0;
}

static double discarded_fill(const Graph *g, PetscInt k) {
  double sum = 0;
  for (PetscInt a = g->starts[k]; a < g->starts[k + 1]; a++)
    for (PetscInt b = g->starts[k]; b < g->starts[k + 1]; b++)
      if (a != b && is_left(g, k, a) && is_left(g, k, b)) sum += g->to[a] * g->from[b];
  return sum;
}

/* Ties go by the rows' numbers, which keeps neighbours near each other in memory. */
static int precedes(const Graph *g, PetscInt i, PetscInt j) {
  return g->fill[i] < g->fill[j] || (g->fill[i] == g->fill[j] && i < j);
}

static void put(Graph *g, PetscInt place, PetscInt row) {
  g->heap[place] = row;
  g->place[row] = place;
}

/* A row's fill can only fall, so it only ever rises in the heap. */
static void rise(Graph *g, PetscInt row) {
  PetscInt place = g->place[row];
  for (; place > 0 && precedes(g, row, g->heap[(place - 1) / 2]); place = (place - 1) / 2)
    put(g, place, g->heap[(place - 1) / 2]);
  put(g, place, row);
}

static PetscInt take_first(Graph *g) {
  const PetscInt first = g->heap[0], last = g->heap[--g->left];
  PetscInt place = 0;
  for (PetscInt child = 1; child < g->left; place = child, child = 2 * child + 1) {
    if (child + 1 < g->left && precedes(g, g->heap[child + 1], g->heap[child])) child++;
    if (!precedes(g, g->heap[child], last)) break;
    put(g, place, g->heap[child]);
  }
  put(g, place, last);
  g->place[first] = -1;
  return first;
}

static PetscErrorCode ordering(Mat A, MatOrderingType type, IS *rows, IS *columns) {
  Graph g;
  PetscInt size, *order;
  PetscBool done;
  PetscCall(MatGetBlockSize(A, &size));
  PetscCall(MatGetRowIJ(A, 0, PETSC_FALSE, PETSC_TRUE, &g.count, &g.starts, &g.columns, &done));
  PetscCall(PetscCalloc2(g.starts[g.count], &g.from, g.starts[g.count], &g.to));
  PetscCall(PetscCalloc3(g.count, &g.fill, g.count, &g.heap, g.count, &g.place));
  PetscCall(PetscMalloc1(g.count, &order));
  PetscCall(measure_couplings(A, size, &g));
  for (g.left = 0; g.left < g.count; g.left++) {
    g.fill[g.left] = discarded_fill(&g, g.left);
    g.place[g.left] = g.left;
    rise(&g, g.left);
  }
  for (PetscInt next = 0; next < g.count; next++) {
    const PetscInt k = order[next] = take_first(&g);
    for (PetscInt b = g.starts[k]; b < g.starts[k + 1]; b++) {
      if (!is_left(&g, k, b)) continue;
      g.fill[g.columns[b]] = discarded_fill(&g, g.columns[b]);
      rise(&g, g.columns[b]);
    }
  }
  PetscCall(ISCreateGeneral(PETSC_COMM_SELF, g.count, order, PETSC_COPY_VALUES, rows));
  PetscCall(ISCreateGeneral(PETSC_COMM_SELF, g.count, order, PETSC_OWN_POINTER, columns));
  PetscCall(PetscFree2(g.from, g.to));
  PetscCall(PetscFree3(g.fill, g.heap, g.place));
  return MatRestoreRowIJ(A, 0, PETSC_FALSE, PETSC_TRUE, &g.count, &g.starts, &g.columns, &done);
}

int register_ordering(const char *name) {
  return MatOrderingRegister(name, ordering);
}
