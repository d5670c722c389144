// R looks for R_init_tmvn. Calling into the static library from here also keeps the linker from dropping it.
#include <R_ext/Rdynload.h>

void R_init_tmvn_extendr(DllInfo *dll);

void R_init_tmvn(DllInfo *dll) {
    R_init_tmvn_extendr(dll);
}
