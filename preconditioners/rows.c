/* Block rows out of an assembled PETSc matrix. The functions return PETSc's error code, or FULL. */
#include <petscmat.h>

#define FULL (-1)

/* Block rows from `first` on. Row i has blocks in columns[i][0:width], with -1 for none. */
typedef struct {
  Mat matrix;
  int64_t size, first, count, width;
  PetscInt *columns;
} Rows;

static int64_t place_of(PetscInt column, const PetscInt *columns, int64_t width) {
  int64_t place = 0;
  while (place < width && columns[place] != column) place++;
  return place;
}

/* Enter each block that is off the diagonal and not zero in a free place, unless it has one. */
int find_columns(const Rows *rows) {
  const PetscInt size = rows->size, width = rows->width;
  int full = 0;
  for (PetscInt row = size * rows->first; row < size * (rows->first + rows->count); row++) {
    PetscInt *columns = rows->columns + (row / size - rows->first) * width, count, last = -1;
    const PetscInt *at;
    const PetscScalar *entries;
    PetscCall(MatGetRow(rows->matrix, row, &count, &at, &entries));
    for (PetscInt k = 0; k < count; k++) {
      const PetscInt column = at[k] / size;
      if (entries[k] == 0 || column == last || column == row / size) continue;
      last = column;
      if (place_of(column, columns, width) < width) continue;
      const int64_t place = place_of(-1, columns, width);
      if (place < width) columns[place] = column;
      else full = 1;
    }
    PetscCall(MatRestoreRow(rows->matrix, row, &count, &at, &entries));
  }
  return full ? FULL : 0;
}

/* Fill values[count][size][1 + width][size], which is zero: the diagonal block comes first. */
int read_values(const Rows *rows, double *values) {
  const PetscInt size = rows->size, width = rows->width;
  for (PetscInt row = size * rows->first; row < size * (rows->first + rows->count); row++) {
    const PetscInt *columns = rows->columns + (row / size - rows->first) * width, *at;
    const PetscScalar *entries;
    PetscInt count, start = -size, place = 0;
    PetscCall(MatGetRow(rows->matrix, row, &count, &at, &entries));
    for (PetscInt k = 0; k < count; k++) {
      if (at[k] < start || at[k] >= start + size) {
        start = at[k] / size * size;
        place = at[k] / size == row / size ? 0 : 1 + place_of(at[k] / size, columns, width);
      }
      if (place <= width) values[place * size + at[k] - start] = entries[k];
    }
    PetscCall(MatRestoreRow(rows->matrix, row, &count, &at, &entries));
    values += (1 + width) * size;
  }
  return 0;
}
