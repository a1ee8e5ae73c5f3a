"""`--deviation`: each person outside the controls is compared with them, alone."""
