"""What rests on finished jobs: one anatomy for all sessions of a person."""
