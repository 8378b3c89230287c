"""Machine code without a C compiler: CasADi expressions and plain loops, through llvmlite."""
