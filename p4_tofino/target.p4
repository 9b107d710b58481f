// The architecture of the chip that is being compiled for.
#ifndef TARGET_P4
#define TARGET_P4

#include <core.p4>
#if __TARGET_TOFINO__ == 2
#include <t2na.p4>
#else
#include <tna.p4>
#endif

#endif
