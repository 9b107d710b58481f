// packet_in and packet_out are built into the translator.
#ifndef SOFTSWITCH_CORE_P4
#define SOFTSWITCH_CORE_P4

action NoAction() {}

#endif
