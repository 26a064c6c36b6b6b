"""The backward induction, each engine, and the choice of one."""
