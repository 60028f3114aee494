"""The equations on smoothed data, at points or in the weak form, from which the first law comes."""
