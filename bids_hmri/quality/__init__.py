"""Every finding, with its code, limit, reason, message and remedy."""
