/* AMPL external functions for the tests: p = exp(a - b / T), with a named in a string. */
#include <math.h>
#include <string.h>
#include "funcadd.h"

static real pressure(arglist *al, int second) {
    real a = strcmp(al->sa[0], "light") ? 4.0 : 5.0, b = al->ra[0], T = al->ra[1];
    real p = exp(a - b / T);
    if (al->derivs) {
        al->derivs[0] = -p / T;
        al->derivs[1] = p * b / (T * T);
    }
    if (al->hes && second) {
        al->hes[0] = p / (T * T);
        al->hes[1] = p * (T - b) / (T * T * T);
        al->hes[2] = p * b * (b - 2 * T) / (T * T * T * T);
    }
    return p;
}

static real with_hessian(arglist *al) { return pressure(al, 1); }
static real without_hessian(arglist *al) { return pressure(al, 0); }

void funcadd(AmplExports *ae) {
    addfunc("with_hessian", (rfunc)with_hessian, FUNCADD_STRING_ARGS, 3, 0);
    addfunc("without_hessian", (rfunc)without_hessian, FUNCADD_STRING_ARGS, 3, 0);
}
