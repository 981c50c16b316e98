/* Lets PETSc call a kernel for a shell Mat or PC without passing through Python. PETSc is not
 * linked: the caller supplies the few functions of it that are needed. */
#include <stdint.h>

typedef int (*accessor)(void *object, void *out);

typedef struct {
    void (*kernel)(const void *plan, int64_t fields, const double *in, double *out);
    const void *plan;
    int64_t fields;
} call;

/* MatShellGetContext, PCShellGetContext, and Vec{Get,Restore}Array{Read,}. */
accessor petsc_functions[6];
enum { MAT_CONTEXT, PC_CONTEXT, GET_READ, RESTORE_READ, GET, RESTORE };

static int apply(int context, void *object, void *x, void *y) {
    const accessor *petsc = petsc_functions;
    call *own;
    double *in, *out;
    int error;
    if ((error = petsc[context](object, &own)) || (error = petsc[GET_READ](x, &in)) ||
        (error = petsc[GET](y, &out)))
        return error;
    own->kernel(own->plan, own->fields, in, out);
    return (error = petsc[RESTORE](y, &out)) ? error : petsc[RESTORE_READ](x, &in);
}

int shell_mult(void *mat, void *x, void *y) { return apply(MAT_CONTEXT, mat, x, y); }

int shell_apply(void *pc, void *x, void *y) { return apply(PC_CONTEXT, pc, x, y); }
