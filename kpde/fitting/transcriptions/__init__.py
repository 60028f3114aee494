"""The discretisations of the states. `base.py` has their interface, and `choice.py` picks one."""
