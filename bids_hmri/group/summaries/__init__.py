"""What the group level writes of a cohort without any model."""
