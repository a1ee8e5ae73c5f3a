"""What each stored group result was made from, whether that still holds, and what may replace it."""
