"""Initial-value problems on one axis, solved by the simulator."""
