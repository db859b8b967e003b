"""Files: scenarios, results and maps, and what reading and writing them has in common."""
