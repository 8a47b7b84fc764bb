"""nutpie on a C function of ours, as stage 1 and the methods with NUTS share it."""
