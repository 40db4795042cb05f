"""Why a variable is where it is. Every amount comes from solving a cycle's problem again with one thing changed."""
